// The app's state machine, with its cursors and checkpoints. Every call into the app passes through here, so
// that an error names the method and the position.

import { types } from "node:util";
import type { Cursor, Entry, Migration, StateMachine, Tick } from "./app.js";
import { describe, type FrappeError, stopped } from "./error.js";
import type { Crash } from "./generated/log.js";
import { between, type Migrations, migrationsOf } from "./migrations.js";
import type { Snapshot } from "./snapshots.js";

const EMPTY: Cursor = Object.freeze({ epoch: 0n, position: 0n, branch: 0n });
const MAX_HASH_BYTES = 64;
/** The sidecar keeps no more of a crash's message, and would refuse a huge one. */
const MAX_CRASH_CHARACTERS = 256;

type Place = Pick<Tick, "cursor" | "speculative">;

export function reaches(cursor: Cursor, goal: Pick<Cursor, "epoch" | "position">): boolean {
  return cursor.epoch === goal.epoch ? cursor.position >= goal.position : cursor.epoch > goal.epoch;
}

export class Machine<Result> {
  readonly migrations: Migrations;
  /** What to tell the sidecar, once the app has failed at a committed command, tick or migration. */
  crash: Crash | undefined;
  applied = EMPTY;
  committed = EMPTY;
  /** The state has caught up with the log. */
  ready = false;
  /** The state may be read: it is not being replaced. */
  whole = true;
  /** The highest committed cursor before a rollback or a restore last took the state back. */
  #formerlyCommitted = EMPTY;
  #checkpoints: { cursor: Cursor; undo: () => void }[] = [];

  constructor(
    readonly app: StateMachine<Result>,
    appVersion = 1,
  ) {
    checkShape(app);
    this.migrations = migrationsOf(app, appVersion);
    this.#moveTo(this.durableCursor() ?? EMPTY);
  }

  /** It never goes back, so it includes every command whose caller has had a final result. */
  get highestCommitted(): Cursor {
    return reaches(this.committed, this.#formerlyCommitted) ? this.committed : this.#formerlyCommitted;
  }

  apply(entry: Entry): Result {
    try {
      const result = this.app.apply(entry);
      this.#advance(entry);
      return result;
    } catch (error) {
      // The committed history may hold another command at the position of a speculative one.
      const advice = entry.speculative
        ? "; the command was speculative"
        : `; fix the app, or take the command out with \`frappe skip ${entry.cursor.position}\``;
      throw this.#crashed("apply", error, entry, advice);
    }
  }

  tick(tick: Tick): void {
    const deadline = this.deadline();
    if (deadline !== 0 && deadline <= tick.timestampMicros) {
      try {
        this.app.tick?.(tick);
      } catch (error) {
        throw this.#crashed("tick", error, tick);
      }
    }
    this.#advance(tick);
  }

  /** The group's version rises from `previous` to that of `rise`. */
  migrate(previous: number, rise: Migration): void {
    const { cursor, timestampMicros } = rise;
    for (const [version, migrate] of between(this.migrations, previous, rise.version)) {
      try {
        migrate({ cursor, timestampMicros, version });
      } catch (error) {
        throw this.#crashed(`migration to version ${version}`, error, { cursor, speculative: false });
      }
    }
    this.pass(cursor);
  }

  /** Moves both cursors to a committed position, and leaves the state alone. */
  pass(cursor: Cursor): void {
    this.#advance({ cursor, speculative: false });
  }

  /** In whole microseconds, or 0 if there is none. */
  deadline(): number {
    return this.#call("nextDeadline", () => {
      const deadline = this.app.nextDeadline?.() ?? Infinity;
      if (typeof deadline !== "number" || Number.isNaN(deadline)) {
        throw new TypeError(`it must return a number or undefined, not ${deadline}`);
      }
      return deadline > Number.MAX_SAFE_INTEGER ? 0 : Math.max(Math.ceil(deadline), 1);
    });
  }

  hash(): Buffer {
    return this.#call("stateHash", () => {
      const hash = Buffer.from(this.app.stateHash?.() ?? "");
      if (hash.length <= MAX_HASH_BYTES) return hash;
      throw new RangeError(`a hash may have ${MAX_HASH_BYTES} bytes, not ${hash.length}`);
    });
  }

  durableCursor(): Cursor | undefined {
    return this.#call("durable.cursor", () => {
      const cursor = this.app.durable?.cursor();
      if (cursor && ![cursor.epoch, cursor.position, cursor.branch].every(isUint64)) {
        throw new TypeError("the epoch, the position and the branch must be unsigned 64-bit bigints");
      }
      return cursor;
    });
  }

  async flush(): Promise<void> {
    try {
      await this.app.durable?.flush(this.committed);
    } catch (error) {
      throw this.failed("durable.flush", error);
    }
  }

  /** The state is of no use until `restore` has worked. */
  discard(): void {
    this.ready = this.whole = false;
    this.#checkpoints = [];
  }

  restored(snapshot: Snapshot | undefined): void {
    this.#moveTo(snapshot?.cursor ?? EMPTY);
    this.whole = true;
  }

  checkpoint(): void {
    const undo = this.#call("checkpoint", () => this.app.checkpoint?.());
    if (undo) this.#checkpoints.push({ cursor: this.applied, undo });
  }

  commit(cursor: Cursor): void {
    this.committed = cursor;
    const needed = this.#checkpoints.findLastIndex((checkpoint) => reaches(cursor, checkpoint.cursor));
    this.#checkpoints.splice(0, reaches(cursor, this.applied) ? Infinity : Math.max(needed, 0));
  }

  /** Undoes what is not committed. It returns false if only a restore can do that. */
  rollBack(): boolean {
    const [first] = this.#checkpoints.splice(0);
    if (reaches(this.committed, this.applied)) return true;
    if (!first || !reaches(this.committed, first.cursor)) return false;
    this.#call("rollback", first.undo);
    this.#moveTo(first.cursor);
    return true;
  }

  /** The app may have left its state half changed, so nobody may read it from now on. */
  failed(method: string, cause: unknown, { position } = this.applied, advice = ""): FrappeError {
    this.discard();
    const why = `the app's ${method} failed at position ${position}: ${describe(cause)}${advice}`;
    return stopped(why, { cause });
  }

  #crashed(method: string, cause: unknown, { cursor, speculative }: Place, advice = ""): FrappeError {
    if (!speculative) {
      this.crash = { position: cursor.position, message: describe(cause).slice(0, MAX_CRASH_CHARACTERS) };
    }
    return this.failed(method, cause, cursor, advice);
  }

  #moveTo(cursor: Cursor): void {
    this.#formerlyCommitted = this.highestCommitted;
    this.applied = this.committed = cursor;
  }

  #advance({ cursor, speculative }: Place): void {
    this.applied = cursor;
    if (!speculative) this.committed = cursor;
  }

  #call<T>(method: string, call: () => T): T {
    try {
      return call();
    } catch (error) {
      throw this.failed(method, error);
    }
  }
}

function isUint64(value: unknown): boolean {
  return typeof value === "bigint" && BigInt.asUintN(64, value) === value;
}

/** Refuses the mistakes that would otherwise show only as a wrong state, much later. */
function checkShape(app: StateMachine): void {
  if (Object(app) !== app) throw new TypeError(`a state machine must be an object, not ${describe(app)}`);
  const methods = app as unknown as Record<string, unknown>;
  for (const name of ["apply", "snapshot", "restore"]) {
    if (typeof methods[name] !== "function") throw new TypeError(`the state machine has no method ${name}`);
  }
  for (const name of ["apply", "snapshot", "tick"]) {
    if (types.isAsyncFunction(methods[name]) || types.isGeneratorFunction(methods[name])) {
      throw new TypeError(`${name} must not be async or a generator: the state would change under it`);
    }
  }
  if (!methods.nextDeadline !== !methods.tick) {
    throw new TypeError("a state machine needs both nextDeadline and tick, or neither");
  }
  if (app.durable && !app.durable.storage)
    throw new TypeError("a durable state machine must name its storage");
}
