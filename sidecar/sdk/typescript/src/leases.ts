// The app's claims to leases, and the tasks that run under them. A lease ends by this process's own
// monotonic clock, so a sidecar that is frozen or gone cannot prolong it.

import { aborted, FrappeError, refused } from "./error.js";
import type { Claim, Granted, Token } from "./generated/log.js";
import { checkInteger, type LeaseOptions } from "./options.js";

const MAX_CLAIMS = 256;
const MAX_NAME_BYTES = 128;

export interface Lease {
  /** The fencing token. Each grant has a higher pair of `epoch` and `number` than all grants before it. */
  readonly token: Readonly<Token>;
  /** Aborted when the lease is lost, the replica stops, or the caller's own signal is aborted. */
  readonly signal: AbortSignal;
  /**
   * Reads the clock. Ask before each act: after a pause of the process or of its event loop, the task may
   * run before the timer that aborts `signal`.
   */
  readonly isHeld: () => boolean;
}

export type Task<T> = (lease: Lease) => T | Promise<T>;

export function clockMillis(): number {
  return Math.floor(performance.now());
}

/** One claim, from its request until it is released or lost. */
class Holding {
  /** Resolves at the first grant. */
  readonly granted: Promise<Token>;
  readonly lost = new AbortController();
  #token: Token | undefined;
  #untilMillis = Infinity;
  #timer: NodeJS.Timeout | undefined;
  #begin!: (token: Token) => void;
  refuse!: (error: unknown) => void;

  constructor(readonly claim: Claim) {
    this.granted = new Promise((resolve, reject) => {
      this.#begin = resolve;
      this.refuse = reject;
    });
  }

  grant(token: Token, untilMillis: number): void {
    // A renewal that comes after the lease ran out does not revive it.
    if (!this.isHeld() || untilMillis <= clockMillis()) return;
    if (this.#token && (token.epoch !== this.#token.epoch || token.number !== this.#token.number)) {
      return this.#expire();
    }
    this.#untilMillis = this.#token ? Math.max(this.#untilMillis, untilMillis) : untilMillis;
    this.#token = token;
    this.#watch();
    this.#begin(token);
  }

  isHeld(): boolean {
    if (clockMillis() >= this.#untilMillis) this.#expire();
    return !this.lost.signal.aborted;
  }

  end(error: FrappeError): void {
    clearTimeout(this.#timer);
    this.refuse(error);
    this.lost.abort(error);
  }

  #watch(): void {
    clearTimeout(this.#timer);
    // A timer may fire a little early, and then it is set again.
    if (this.isHeld()) this.#timer = setTimeout(() => this.#watch(), this.#untilMillis - clockMillis());
  }

  #expire(): void {
    if (this.lost.signal.aborted) return;
    this.end(new FrappeError("lease_lost", `the lease ${JSON.stringify(this.claim.name)} was lost`));
  }
}

export class Leases {
  readonly #holdings = new Map<bigint, Holding>();
  readonly #unsentClaims = new Set<Claim>();
  readonly #unsentReleases: bigint[] = [];
  readonly #runs = new Set<Promise<unknown>>();
  #lastId = 0n;
  #stopped: FrappeError | undefined;

  constructor(private readonly wake: () => void) {}

  run<T>(name: string, task: Task<T>, options: LeaseOptions): Promise<T> {
    const run = this.#run(name, task, options);
    this.#runs.add(run);
    return run.finally(() => this.#runs.delete(run));
  }

  async #run<T>(name: string, task: Task<T>, options: LeaseOptions): Promise<T> {
    const { signal: caller, durationMs = 10_000 } = options;
    if (caller?.aborted) throw aborted(caller, "not_committed");
    const holding = this.#claim(name, durationMs);
    const lost = holding.lost.signal;
    // The caller's signal only tells the task to stop. The lease is kept until the task has done so.
    const stop = new AbortController();
    const onAbort = () => {
      stop.abort(caller?.reason);
      holding.refuse(aborted(stop.signal, "not_committed"));
    };
    caller?.addEventListener("abort", onAbort);
    lost.addEventListener("abort", () => {
      this.#release(holding.claim);
      stop.abort(lost.reason);
    });
    try {
      const token = await holding.granted;
      if (!holding.isHeld()) throw lost.reason;
      const result = await task({ token, signal: stop.signal, isHeld: () => holding.isHeld() });
      if (!holding.isHeld()) throw lost.reason;
      return result;
    } catch (error) {
      // A task that is told of the loss often throws an AbortError, which would hide the cause.
      throw holding.isHeld() ? error : lost.reason;
    } finally {
      caller?.removeEventListener("abort", onAbort);
      holding.end(new FrappeError("lease_lost", `the lease ${JSON.stringify(name)} was released`));
    }
  }

  granted({ claim, token, untilMillis }: Granted): void {
    if (token) this.#holdings.get(claim)?.grant(token, Number(untilMillis));
  }

  get hasUnsent(): boolean {
    return this.#unsentClaims.size > 0 || this.#unsentReleases.length > 0;
  }

  takeUnsent(): { claims: Claim[]; releases: bigint[]; clockMillis: bigint } {
    const releases = this.#unsentReleases.splice(0);
    // The sidecar takes a request's claims before its releases, and so could count too many claims.
    const claims = [...this.#unsentClaims].slice(0, this.#room(releases.length));
    for (const claim of claims) this.#unsentClaims.delete(claim);
    return { claims, releases, clockMillis: this.#holdings.size > 0 ? BigInt(clockMillis()) : 0n };
  }

  /** A new stream must be sent every claim. */
  rewind(): void {
    this.#unsentClaims.clear();
    for (const { claim } of this.#holdings.values()) this.#unsentClaims.add(claim);
  }

  /** Tells every task to stop, and resolves once all have ended. */
  async stop(error: FrappeError): Promise<void> {
    this.#stopped = error;
    for (const holding of this.#holdings.values()) holding.end(error);
    await Promise.allSettled(this.#runs);
  }

  #room(releases: number): number {
    return Math.max(0, MAX_CLAIMS - releases - (this.#holdings.size - this.#unsentClaims.size));
  }

  #claim(name: string, durationMs: number): Holding {
    if (this.#stopped) throw this.#stopped;
    checkInteger("the length of a lease's name in bytes", Buffer.byteLength(name), 1, MAX_NAME_BYTES);
    const durationMillis = checkInteger("durationMs", durationMs, 1000, 3_600_000);
    if (this.#holdings.size >= MAX_CLAIMS) {
      throw refused("REASON_OVERLOADED", `an app may hold or wait for ${MAX_CLAIMS} leases`);
    }
    const holding = new Holding({ id: ++this.#lastId, name, durationMillis });
    this.#holdings.set(holding.claim.id, holding);
    this.#unsentClaims.add(holding.claim);
    this.wake();
    return holding;
  }

  #release(claim: Claim): void {
    // A replica that stops gives its leases back by detaching, once their tasks have ended.
    if (this.#stopped) return;
    this.#holdings.delete(claim.id);
    this.#unsentClaims.delete(claim);
    this.#unsentReleases.push(claim.id);
    this.wake();
  }
}
