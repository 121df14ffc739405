// The conformance app's state machine, which tests/conformance/README.md specifies.

import { existsSync, readFileSync } from "node:fs";
import { rename, writeFile } from "node:fs/promises";
import type { Cursor, Durable, Entry, Migration, Snapshot, StateMachine, Tick } from "frappe-sdk";

export interface State {
  words: string[];
  timers: Record<string, number>;
  fired: [name: string, deadline: number, now: number][];
  ballast: number;
}

interface Options {
  file: string | undefined;
  checkpoints: boolean;
  salt: string;
  saltWord: string;
  fragile: boolean;
  migrations: string[];
}

const PERIOD = 251;
/** A whole number of periods, so that it can be repeated. */
const PATTERN = Buffer.from(Array.from({ length: PERIOD * 256 }, (_, offset) => offset % PERIOD));

export class Words implements StateMachine<number> {
  readonly stats = { applied: 0, restores: 0, rollbacks: 0 };
  readonly durable: StateFile | undefined;
  readonly migrations: StateMachine["migrations"];
  #words: State["words"] = [];
  #timers = new Map<string, number>();
  #fired: State["fired"] = [];
  #ballast = 0;

  constructor(private readonly options: Options) {
    const migrate = ({ version }: Migration) => this.#words.push(`migrated-${version}`);
    this.migrations = Object.fromEntries(options.migrations.map((version) => [version, migrate]));
    this.durable = options.file ? new StateFile(options.file, () => this.copy()) : undefined;
    this.#replace(this.durable?.load());
  }

  copy(): State {
    const timers = Object.fromEntries(this.#timers);
    return { words: [...this.#words], timers, fired: [...this.#fired], ballast: this.#ballast };
  }

  apply({ command, timestampMicros, version }: Entry): number {
    this.stats.applied++;
    const text = command.toString();
    if (text === "version") this.#words.push(`v${version}`);
    if (text === "salt") this.#words.push(`salt-${this.options.saltWord}`);
    if (text === "crash" && this.options.fragile) throw new Error("asked to crash");
    const [, verb, rest = ""] = /^(\w+) (.*)$/s.exec(text) ?? [];
    if (verb === "add") this.#words.push(rest);
    if (verb === "cancel") this.#timers.delete(rest);
    if (verb === "ballast" && /^\d+$/.test(rest)) this.#ballast = Number(rest);
    if (verb === "slow" && /^\d+$/.test(rest)) {
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, Number(rest));
    }
    if (verb === "timer") {
      const [, name, millis] = /^(\S+) (\d+)$/.exec(rest) ?? [];
      if (name) this.#timers.set(name, timestampMicros + Number(millis) * 1000);
    }
    return this.#words.length;
  }

  nextDeadline(): number | undefined {
    return this.#timers.size > 0 ? Math.min(...this.#timers.values()) : undefined;
  }

  tick({ timestampMicros: now }: Tick): void {
    const due = [...this.#timers].filter(([, deadline]) => deadline <= now);
    // Names are compared as UTF-8, like those of the other languages' apps.
    due.sort(([a, first], [b, second]) => first - second || Buffer.compare(Buffer.from(a), Buffer.from(b)));
    for (const [name, deadline] of due) {
      this.#timers.delete(name);
      this.#fired.push([name, deadline, now]);
    }
  }

  stateHash(): string {
    return `${this.options.salt}${this.#words.length} ${this.#fired.length}`;
  }

  checkpoint(): (() => void) | undefined {
    if (!this.options.checkpoints) return undefined;
    const state = this.copy();
    return () => {
      this.stats.rollbacks++;
      this.#replace(state);
    };
  }

  snapshot(): Iterable<string | Buffer> {
    return encode(this.copy());
  }

  async restore(snapshot: Snapshot | undefined): Promise<void> {
    this.stats.restores++;
    this.#replace(snapshot && (await decode(snapshot)));
    await this.durable?.flush(snapshot?.cursor);
  }

  #replace(state: State | undefined): void {
    this.#words = state?.words ?? [];
    this.#timers = new Map(Object.entries(state?.timers ?? {}));
    this.#fired = state?.fired ?? [];
    this.#ballast = state?.ballast ?? 0;
  }
}

function* encode(state: State): Iterable<string | Buffer> {
  yield `${JSON.stringify(state)}\n`;
  for (let left = state.ballast; left > 0; left -= PATTERN.length) yield PATTERN.subarray(0, left);
}

async function decode(snapshot: Snapshot): Promise<State> {
  const line: Buffer[] = [];
  let state: State | undefined;
  let offset = 0;
  for await (let chunk of snapshot) {
    if (!state) {
      const end = chunk.indexOf("\n");
      line.push(end < 0 ? chunk : chunk.subarray(0, end));
      if (end < 0) continue;
      state = JSON.parse(Buffer.concat(line).toString()) as State;
      chunk = chunk.subarray(end + 1);
    }
    while (chunk.length > 0) {
      const expected = PATTERN.subarray(offset % PERIOD).subarray(0, chunk.length);
      if (!expected.equals(chunk.subarray(0, expected.length))) {
        throw new Error(`the ballast is wrong after offset ${offset}`);
      }
      offset += expected.length;
      chunk = chunk.subarray(expected.length);
    }
  }
  if (!state) throw new Error("the snapshot has no whole line");
  if (offset !== state.ballast) throw new Error(`the ballast has ${offset} bytes, not ${state.ballast}`);
  return state;
}

interface Stored {
  state: State;
  /** In decimal, since JSON has no 64-bit numbers. */
  cursor?: [epoch: string, position: string, branch: string];
}

class StateFile implements Durable {
  #cursor: Cursor | undefined;

  constructor(
    readonly storage: string,
    private readonly state: () => State,
  ) {}

  load(): State | undefined {
    if (!existsSync(this.storage)) return undefined;
    const { state, cursor } = JSON.parse(readFileSync(this.storage, "utf8")) as Stored;
    this.#cursor = cursor && {
      epoch: BigInt(cursor[0]),
      position: BigInt(cursor[1]),
      branch: BigInt(cursor[2]),
    };
    return state;
  }

  cursor(): Cursor | undefined {
    return this.#cursor;
  }

  async flush(cursor: Cursor | undefined): Promise<void> {
    const stored: Stored = {
      state: this.state(),
      cursor: cursor && [`${cursor.epoch}`, `${cursor.position}`, `${cursor.branch}`],
    };
    await writeFile(`${this.storage}.new`, JSON.stringify(stored));
    await rename(`${this.storage}.new`, this.storage);
    this.#cursor = cursor;
  }
}
