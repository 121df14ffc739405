// The reads that wait: for the sidecar's barrier, or for the state to meet a condition.

import type { Call, Calls } from "./calls.js";

export class Reads {
  /** Linearizable reads by number, in order. */
  readonly #atBarrier = new Map<bigint, () => void>();
  /** Each of these serves its read if it can. */
  readonly #conditional = new Set<() => void>();
  #lastNumber = 0n;
  #askedThrough = 0n;

  constructor(
    private readonly calls: Calls,
    private readonly wake: () => void,
  ) {}

  afterBarrier<T>(query: () => T, signal?: AbortSignal): Promise<T> {
    const call = this.calls.begin<T>(signal);
    const number = ++this.#lastNumber;
    this.#atBarrier.set(number, () => serve(call, query));
    call.afterwards(() => this.#atBarrier.delete(number));
    this.wake();
    return call.promise;
  }

  when<T>(condition: () => boolean, query: () => T, signal?: AbortSignal): Promise<T> {
    const call = this.calls.begin<T>(signal);
    const attempt = () => {
      if (condition()) serve(call, query);
    };
    this.#conditional.add(attempt);
    call.afterwards(() => this.#conditional.delete(attempt));
    attempt();
    return call.promise;
  }

  get hasUnsent(): boolean {
    return this.#atBarrier.size > 0 && this.#askedThrough < this.#lastNumber;
  }

  /** The number to ask the sidecar for, or 0. */
  takeUnsent(): bigint {
    if (!this.hasUnsent) return 0n;
    this.#askedThrough = this.#lastNumber;
    return this.#lastNumber;
  }

  /** The sidecar must be asked again with each `follow`. */
  rewind(): void {
    this.#askedThrough = 0n;
  }

  barrierPassed(through: bigint): void {
    for (const [number, read] of this.#atBarrier) {
      if (number > through) break;
      read();
    }
  }

  stateChanged(): void {
    for (const attempt of this.#conditional) attempt();
  }
}

function serve<T>(call: Call<T>, query: () => T): void {
  try {
    if (call.isOpen) call.resolve(query());
  } catch (error) {
    call.reject(error);
  }
}
