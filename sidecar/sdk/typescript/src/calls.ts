// The callers that wait for an answer. Each gives up at the timeout, at its signal, or when the replica
// stops. All have the same timeout, so they expire in the order in which they came, and one timer serves all.

import { aborted, FrappeError, type Outcome, refused } from "./error.js";

/** Calls that expire within this time of one another share one turn of the timer. */
const TIMER_GRAIN_MS = 5;

export class Call<T> {
  readonly promise: Promise<T>;
  /** What is known of the command, should its caller give up now. */
  outcome: Outcome = "unknown";
  #resolve!: (value: T) => void;
  #reject!: (error: unknown) => void;

  constructor(
    private readonly open: Set<Waiting>,
    readonly deadline: number,
  ) {
    this.promise = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
  }

  get isOpen(): boolean {
    return this.open.has(this);
  }

  resolve(value: T): void {
    if (this.open.delete(this)) this.#resolve(value);
  }

  reject(error: unknown): void {
    if (this.open.delete(this)) this.#reject(error);
  }

  /** Runs `action` soon after the call has ended, in whichever way. */
  afterwards(action: () => void): void {
    this.promise.then(action, action);
  }
}

type Waiting = Pick<Call<unknown>, "deadline" | "outcome" | "reject">;

export class Calls {
  readonly #open = new Set<Waiting>();
  #timer: NodeJS.Timeout | undefined;
  #stopped: FrappeError | undefined;

  constructor(private readonly timeoutMs: number) {}

  /** Throws if the replica has stopped or the signal is aborted. */
  begin<T>(signal?: AbortSignal): Call<T> {
    if (this.#stopped) throw withOutcome(this.#stopped, "not_committed");
    if (signal?.aborted) throw aborted(signal, "not_committed");
    const call = new Call<T>(this.#open, performance.now() + this.timeoutMs);
    this.#open.add(call);
    this.#timer ??= setTimeout(() => this.#expire(), this.timeoutMs);
    if (signal) {
      const abort = () => call.reject(aborted(signal, call.outcome));
      signal.addEventListener("abort", abort);
      call.afterwards(() => signal.removeEventListener("abort", abort));
    }
    return call;
  }

  stop(error: FrappeError): void {
    this.#stopped = error;
    clearTimeout(this.#timer);
    for (const call of this.#open) call.reject(withOutcome(error, call.outcome));
  }

  #expire(): void {
    this.#timer = undefined;
    const now = performance.now();
    for (const call of this.#open) {
      if (call.deadline > now) {
        this.#timer = setTimeout(() => this.#expire(), Math.max(call.deadline - now, TIMER_GRAIN_MS));
        return;
      }
      call.reject(
        call.outcome === "not_committed"
          ? refused("REASON_OVERLOADED", "too many commands are waiting to commit")
          : new FrappeError("timeout", "no answer in time: the sidecar is down, or the group has no quorum"),
      );
    }
  }
}

function withOutcome({ code, message, reason, cause }: FrappeError, outcome: Outcome): FrappeError {
  return new FrappeError(code, message, { reason, outcome, ...(cause !== undefined && { cause }) });
}
