// The app's own commands, from their submission until the sidecar says what became of them.

import type { Call, Calls } from "./calls.js";
import { FrappeError, refused } from "./error.js";
import type { Proposal } from "./generated/log.js";

export const MAX_COMMAND_BYTES = 2 << 20;
/** The sidecar's bound on what is pending, and what it counts for each command besides its length. */
const MAX_PENDING_BYTES = 16 << 20;
const OVERHEAD_BYTES = 256;
/** A request is full at this size, so with one more command it stays within the sidecar's 4 MiB. */
const FULL_REQUEST_BYTES = 1 << 20;

const NO_RESULT = Symbol("no result");

interface Pending<Result> extends Proposal {
  readonly call: Call<Result>;
  result: Result | typeof NO_RESULT;
}

export class Proposals<Result> {
  /** The highest number that the sidecar may have been sent. */
  sentThrough = 0n;
  /** By number, in order. A proposal stays here even if its caller gives up. */
  readonly #pending = new Map<number, Pending<Result>>();
  /** Commands that wait for room, in order. They have no number yet, so their callers can withdraw them. */
  readonly #queued = new Set<Pending<Result>>();
  #pendingBytes = 0;
  #lastNumber = 0;
  #nextToSend = 1;

  constructor(
    private readonly calls: Calls,
    private readonly wake: () => void,
  ) {}

  submit(command: string | Uint8Array, speculative: boolean, signal?: AbortSignal): Promise<Result> {
    const bytes = commandBytes(command);
    const call = this.calls.begin<Result>(signal);
    const proposal: Pending<Result> = { number: 0n, command: bytes, speculative, call, result: NO_RESULT };
    if (this.#queued.size > 0 || !this.#admit(proposal)) {
      call.outcome = "not_committed";
      this.#queued.add(proposal);
      call.afterwards(() => {
        if (this.#queued.delete(proposal)) this.#admitQueued();
      });
    }
    return call.promise;
  }

  get hasUnsent(): boolean {
    return this.#nextToSend <= this.#lastNumber;
  }

  /** The next proposals to send, as many as one request takes. */
  takeUnsent(): Proposal[] {
    const batch: Proposal[] = [];
    for (let bytes = 0; this.hasUnsent && bytes < FULL_REQUEST_BYTES; this.#nextToSend++) {
      const proposal = this.#pending.get(this.#nextToSend);
      if (!proposal) continue;
      batch.push(proposal);
      bytes += cost(proposal);
    }
    const last = batch.at(-1)?.number ?? 0n;
    if (last > this.sentThrough) this.sentThrough = last;
    return batch;
  }

  /** A new stream must be sent all that is pending. */
  rewind(): void {
    const [first = this.#lastNumber + 1] = this.#pending.keys();
    this.#nextToSend = first;
  }

  keepResult(number: bigint, result: Result): void {
    const proposal = this.#pending.get(Number(number));
    if (!proposal) return;
    proposal.result = result;
    if (proposal.speculative) proposal.call.resolve(result);
  }

  dropResults(): void {
    for (const proposal of this.#pending.values()) proposal.result = NO_RESULT;
  }

  done(through: bigint): void {
    for (const proposal of this.#pending.values()) {
      if (proposal.number > through) break;
      this.#remove(proposal);
      if (proposal.result !== NO_RESULT) {
        proposal.call.resolve(proposal.result);
      } else {
        const message = "the command committed, but its result is not known on this member";
        proposal.call.reject(new FrappeError("result_lost", message, { outcome: "committed" }));
      }
    }
    this.#admitQueued();
  }

  fail(number: bigint, error: FrappeError): void {
    const proposal = this.#pending.get(Number(number));
    if (!proposal) return;
    this.#remove(proposal);
    proposal.call.reject(error);
    this.#admitQueued();
  }

  #admit(proposal: Pending<Result>): boolean {
    if (this.#pendingBytes + cost(proposal) > MAX_PENDING_BYTES) return false;
    this.#pendingBytes += cost(proposal);
    this.#pending.set(++this.#lastNumber, proposal);
    proposal.number = BigInt(this.#lastNumber);
    proposal.call.outcome = "unknown";
    this.wake();
    return true;
  }

  #admitQueued(): void {
    for (const proposal of this.#queued) {
      // A caller that has just given up was told that its command did not commit.
      if (proposal.call.isOpen && !this.#admit(proposal)) return;
      this.#queued.delete(proposal);
    }
  }

  #remove(proposal: Proposal): void {
    this.#pending.delete(Number(proposal.number));
    this.#pendingBytes -= cost(proposal);
  }
}

/** Checks a command, and copies it because the caller may change its bytes while it is pending. */
export function commandBytes(command: string | Uint8Array): Buffer {
  if (typeof command !== "string" && !(command instanceof Uint8Array)) {
    throw new TypeError(`a command must be a string or a Uint8Array, not ${typeof command}`);
  }
  const bytes = Buffer.from(command);
  if (bytes.length <= MAX_COMMAND_BYTES) return bytes;
  throw refused("REASON_TOO_LARGE", `a command may have ${MAX_COMMAND_BYTES} bytes, not ${bytes.length}`);
}

function cost(proposal: Proposal): number {
  return proposal.command.length + OVERHEAD_BYTES;
}
