// One replica of a test group: a state machine in surroundings of its own.

import type { Cursor, SnapshotData, StateMachine } from "../app.js";
import { describe, FrappeError } from "../error.js";
import { Machine } from "../machine.js";
import { between } from "../migrations.js";
import { bytesOf, chunksOf, Snapshot } from "../snapshots.js";
import { placeOf, type Step } from "./history.js";
import type { Surroundings } from "./surroundings.js";

/** One release of the app. */
export interface Release {
  readonly create: () => StateMachine;
  readonly version: number;
}

/** A snapshot, with the last step that it holds. */
export interface Saved {
  readonly bytes: Buffer;
  readonly step: Step;
}

/** Replicas that shared a state would agree whatever the app does. */
const statesInUse = new WeakSet<StateMachine>();

export class Member {
  readonly #machine: Machine<unknown>;
  #step: Step | undefined;

  /** Starts with the empty state. The name is for messages. */
  constructor(
    readonly name: string,
    release: Release,
    private readonly surroundings: Surroundings,
  ) {
    const state = surroundings.run(release.create);
    this.#machine = new Machine(state, release.version);
    if (statesInUse.has(state) || this.#machine.applied.position > 0n) {
      throw new TypeError("the factory must return a new, empty state each time, with storage of its own");
    }
    statesInUse.add(state);
  }

  /** A new process takes this one's place, and starts from the snapshot if there is one. */
  async restarted(release: Release, saved: Saved | undefined): Promise<Member> {
    const successor = new Member(this.name, release, this.surroundings);
    if (saved) await successor.restore(saved);
    return successor;
  }

  hasMigration(previous: number, version: number): boolean {
    return between(this.#machine.migrations, previous, version).length > 0;
  }

  /** Returns a command's result. */
  carryOut(step: Step): unknown {
    const { cursor, timestampMicros, version } = (this.#step = step);
    const tick = { cursor, timestampMicros, version, speculative: false };
    return this.#call(step.kind === "command" ? "apply" : step.kind, (machine) => {
      if (step.kind === "command") return machine.apply({ ...tick, command: Buffer.from(step.command) });
      return step.kind === "tick" ? machine.tick(tick) : machine.migrate(step.previous, tick);
    });
  }

  read<T>(query: (state: StateMachine) => T): T {
    return query(this.#machine.app);
  }

  hash(): Buffer | undefined {
    return this.#call("stateHash", (machine) => (machine.app.stateHash ? machine.hash() : undefined));
  }

  deadline(): number | undefined {
    return this.#call("nextDeadline", (machine) => machine.deadline() || undefined);
  }

  /** Calls `snapshot` now, and returns a function that reads its bytes. */
  freeze(): () => Promise<Buffer> {
    const data = this.#call("snapshot", ({ app }) => app.snapshot());
    return () => this.#await("snapshot", () => collect(data));
  }

  snapshot(): Promise<Buffer> {
    return this.freeze()();
  }

  flush(): Promise<void> {
    return this.#await("durable.flush", () => this.#machine.flush());
  }

  async restore({ bytes, step }: Saved): Promise<void> {
    this.#step = step;
    const snapshot = inPieces(step.cursor, bytes);
    await this.#await("restore", async () => this.#machine.app.restore(snapshot));
    this.#machine.restored(snapshot);
  }

  #call<T>(method: string, call: (machine: Machine<unknown>) => T): T {
    try {
      return this.surroundings.run(() => call(this.#machine));
    } catch (error) {
      throw this.#failed(method, error);
    }
  }

  async #await<T>(method: string, call: () => Promise<T>): Promise<T> {
    try {
      return await call();
    } catch (error) {
      throw this.#failed(method, error);
    }
  }

  #failed(method: string, error: unknown): Error {
    // The machine's own message gives advice that is meant for a real group.
    const cause = error instanceof FrappeError && "cause" in error ? error.cause : error;
    const where = `at ${placeOf(this.#step)}, on ${this.name}`;
    return new Error(`the app's ${method} failed ${where}: ${describe(cause)}`, { cause });
  }
}

async function collect(data: SnapshotData): Promise<Buffer> {
  const chunks: Buffer[] = [];
  // The app may use one buffer for all of its chunks, so each is copied at once.
  for await (const chunk of chunksOf(data)) chunks.push(Buffer.from(bytesOf(chunk)));
  return Buffer.concat(chunks);
}

/** A real snapshot comes in pieces that end anywhere, but only once it is large. */
function inPieces(cursor: Cursor, bytes: Buffer): Snapshot {
  const middle = bytes.length >> 1;
  const pieces = [bytes.subarray(0, middle), bytes.subarray(middle)].filter((piece) => piece.length > 0);
  return new Snapshot(
    cursor,
    pieces.map((piece) => Buffer.from(piece)),
  );
}
