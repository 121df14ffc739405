// Snapshots on their way to and from the sidecar. Each has a stream of its own, so entries are not held up.

import type { Writable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import type { Cursor, SnapshotData } from "./app.js";
import { FrappeError, fromRpc } from "./error.js";
import type { LoadSnapshotResponse, LogClient, SaveSnapshotRequest } from "./generated/log.js";
import type { Machine } from "./machine.js";

/** Half of the sidecar's limit, and large enough that the cost of a message does not count. */
const PIECE_BYTES = 1 << 20;

/** A saved state, which can be read once. If its download breaks off, reading it throws. */
export class Snapshot implements AsyncIterable<Buffer> {
  constructor(
    /** The last entry that the state includes. A durable app stores it with the state. */
    readonly cursor: Cursor,
    private readonly chunks: Iterable<Buffer> | AsyncIterable<Buffer>,
  ) {}

  async *[Symbol.asyncIterator](): AsyncGenerator<Buffer, void> {
    yield* this.chunks;
  }

  bytes(): Promise<Buffer> {
    return buffer(this);
  }

  async text(): Promise<string> {
    return (await this.bytes()).toString();
  }
}

export function save(client: LogClient, cursor: Cursor, data: SnapshotData, signal: AbortSignal) {
  return new Promise<void>((resolve, reject) => {
    const answered = new AbortController();
    const call = client.saveSnapshot((error) => {
      signal.removeEventListener("abort", cancel);
      // This ends the reading of the app's data, if the sidecar has answered before its end.
      answered.abort();
      if (error) reject(fromRpc(error));
      else resolve();
    });
    const cancel = () => call.cancel();
    signal.addEventListener("abort", cancel);
    pipeline(parts(cursor, data), call as Writable, { signal: answered.signal }).catch((error: Error) => {
      reject(error);
      cancel();
    });
  });
}

export async function* parts(cursor: Cursor, data: SnapshotData): AsyncGenerator<SaveSnapshotRequest> {
  let piece = Buffer.allocUnsafe(PIECE_BYTES);
  let filled = 0;
  let length = 0;
  yield { part: { $case: "cursor", value: cursor } };
  for await (const chunk of chunksOf(data)) {
    for (let rest = bytesOf(chunk); rest.length > 0;) {
      const taken = rest.subarray(0, PIECE_BYTES - filled);
      piece.set(taken, filled);
      rest = rest.subarray(taken.length);
      filled += taken.length;
      length += taken.length;
      if (filled < PIECE_BYTES) continue;
      yield { part: { $case: "data", value: piece } };
      [piece, filled] = [Buffer.allocUnsafe(PIECE_BYTES), 0];
    }
  }
  if (filled > 0) yield { part: { $case: "data", value: piece.subarray(0, filled) } };
  yield { part: { $case: "length", value: BigInt(length) } };
}

export function chunksOf(data: SnapshotData): Iterable<unknown> | AsyncIterable<unknown> {
  return typeof data === "string" || data instanceof Uint8Array ? [data] : data;
}

export function bytesOf(chunk: unknown): Uint8Array {
  if (typeof chunk === "string") return Buffer.from(chunk);
  if (chunk instanceof Uint8Array) return chunk;
  throw new TypeError(`a snapshot is made of strings and Uint8Arrays, not of ${typeof chunk}s`);
}

/** Replaces the state with the sidecar's snapshot. After an error whose code is "failed", try again. */
export async function load(client: LogClient, machine: Machine<unknown>, signal: AbortSignal): Promise<void> {
  const call = client.loadSnapshot({ offset: 0n });
  const cancel = () => call.cancel();
  signal.addEventListener("abort", cancel);
  // The download hears of errors as it reads. This keeps one that comes later from ending the process.
  call.on("error", () => undefined);
  try {
    await restoreFrom(call, machine);
  } finally {
    signal.removeEventListener("abort", cancel);
    cancel();
  }
}

export async function restoreFrom(stream: AsyncIterable<LoadSnapshotResponse>, machine: Machine<unknown>) {
  const download = new Download(stream[Symbol.asyncIterator]());
  const snapshot = await download.open();
  try {
    await machine.app.restore(snapshot);
  } catch (error) {
    throw download.broken ?? machine.failed("restore", error, snapshot?.cursor);
  }
  // The app may have stopped early or swallowed an error, and only the stream's end vouches for its bytes.
  while (snapshot && !(await download.next()).done);
  machine.restored(snapshot);
}

/** It has no `return`, so a reader that leaves its loop early does not close the stream. */
class Download implements AsyncIterator<Buffer, undefined> {
  broken: FrappeError | undefined;
  #missingBytes = 0n;

  constructor(private readonly responses: AsyncIterator<LoadSnapshotResponse, unknown>) {}

  async open(): Promise<Snapshot | undefined> {
    try {
      const part = await this.#nextPart();
      if (part?.$case !== "snapshot" || !part.value.cursor) throw new Error("the snapshot has no header");
      this.#missingBytes = part.value.length;
      return new Snapshot(part.value.cursor, { [Symbol.asyncIterator]: () => this });
    } catch (error) {
      const failure = fromRpc(error);
      if (failure.reason === "REASON_NO_SNAPSHOT") return undefined;
      throw failure;
    }
  }

  async next(): Promise<IteratorResult<Buffer, undefined>> {
    if (this.broken) throw this.broken;
    try {
      const part = await this.#nextPart();
      if (part?.$case === "data") {
        this.#missingBytes -= BigInt(part.value.length);
        return { value: part.value };
      }
      if (this.#missingBytes !== 0n) throw new Error("it has not the length that was announced");
      return { done: true, value: undefined };
    } catch (error) {
      this.broken = new FrappeError("failed", `the snapshot broke off: ${fromRpc(error).message}`);
      throw this.broken;
    }
  }

  async #nextPart(): Promise<LoadSnapshotResponse["part"]> {
    const response = await this.responses.next();
    return response.done ? undefined : response.value.part;
  }
}
