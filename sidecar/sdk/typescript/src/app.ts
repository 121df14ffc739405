// What the app implements.

import type { Snapshot } from "./snapshots.js";

/** A place in the log. The pair of `epoch` and `position` only grows along the committed history. */
export interface Cursor {
  readonly epoch: bigint;
  readonly position: bigint;
  /** Tells apart rival histories at one position. Compare it only for equality. */
  readonly branch: bigint;
}

/** A moment in the log. */
export interface Tick {
  readonly cursor: Cursor;
  /** Microseconds since 1970, which a number holds exactly. It is the same on every member. */
  readonly timestampMicros: number;
  /** It may yet be rolled back. The state must not depend on this, because members see it differently. */
  readonly speculative: boolean;
  /** The app version that is in force here. Keep the old behaviour for entries of an old version. */
  readonly version: number;
}

/** The place in the log at which the group's app version rises. */
export interface Migration {
  readonly cursor: Cursor;
  /** Microseconds since 1970, on the clock of the entries. */
  readonly timestampMicros: number;
  /** The version that this migration leads to. */
  readonly version: number;
}

/** One command, in its place in the log. */
export interface Entry extends Tick {
  readonly command: Buffer;
}

type Chunk = string | Uint8Array;

/** A snapshot's bytes, whole or in chunks. A Node.js stream will do. Text is stored as UTF-8. */
export type SnapshotData = Chunk | Iterable<Chunk> | AsyncIterable<Chunk>;

/** The storage of a state machine that outlives its process. */
export interface Durable {
  /** Where the state is, such as a path. The sidecar refuses a second app that names the same storage. */
  readonly storage: string;
  /** The cursor that was last stored with the state, by `flush` or by `restore`, if there is one. */
  cursor(): Cursor | undefined;
  /** Stores all that was applied, atomically with `cursor`. It is never called on a speculative state. */
  flush(cursor: Cursor): void | Promise<void>;
}

/** A state that changes only by applying the log. An error in any method but `snapshot` stops the replica. */
export interface StateMachine<Result = unknown> {
  /**
   * Applies one command, and returns the result for its proposer. The new state must follow from the old one
   * and the entry alone, with no clock and no randomness. Answer a malformed command instead of throwing.
   */
  apply(entry: Entry): Result;
  /** Freezes the state as it is now. The result is read while later entries are applied. */
  snapshot(): SnapshotData;
  /**
   * Replaces the whole state with a snapshot's, or with the empty state. If the download breaks off, let its
   * error pass, and `restore` is called again.
   */
  restore(snapshot: Snapshot | undefined): void | Promise<void>;
  /** At most 64 bytes that are equal for equal states. Members compare them. */
  stateHash?(): Chunk;
  readonly durable?: Durable | undefined;
  /** Returns a function that undoes all later entries. Without one, a rollback replays from a snapshot. */
  checkpoint?(): (() => void) | undefined;
  /** The state's earliest deadline in microseconds since 1970, if it has one. It is called often. */
  nextDeadline?(): number | undefined;
  /** Acts on all that is due. Every member calls it at the same place in the log, and never early. */
  tick?(tick: Tick): void;
  /**
   * For versions from 2 through the app's, a function that changes the state when the group reaches that
   * version. The rules of `apply` hold for it. The empty state is of version 1, so a new group runs them all.
   */
  readonly migrations?: Readonly<Record<number, (migration: Migration) => void>> | undefined;
}

export type ResultOf<State extends StateMachine> = ReturnType<State["apply"]>;
