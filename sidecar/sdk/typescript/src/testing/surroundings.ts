// The clocks and the random numbers that one replica of a test group sees.
//
// Replicas in one process would read nearly the same time, and two coins agree half of the time. A state that
// depends on either would then pass now and then. So the globals are replaced for the length of each
// synchronous call into the app, by ones on which the replicas disagree, alike in every run.

import { createHash } from "node:crypto";

/** Clocks that are this far apart differ in every unit, from the millisecond to the weekday and the year. */
const SKEW_MS = (((400 * 24 + 1) * 60 + 1) * 60 + 1) * 1000 + 1;
/** Each reading moves a clock on, by this much more on each replica, so that durations differ too. */
const DRIFT_MS = 1001;
/** How near to 0 or to 1 the first random number of a call is. */
const EXTREME = 2 ** -20;

export class Surroundings {
  readonly #skewMs: number;
  #elapsedMs = 0;
  #draws = 0;

  constructor(
    private readonly replica: number,
    private readonly logMicros: () => number,
  ) {
    // The first replica has the log's time. The others are ahead of it and behind it in turn.
    this.#skewMs = Math.ceil(replica / 2) * (replica % 2 === 1 ? SKEW_MS : -SKEW_MS);
  }

  run<T>(call: () => T): T {
    const wallMs = () => Math.floor(this.logMicros() / 1000) + this.#skewMs + this.#elapse();
    const uptimeMs = () => this.replica * SKEW_MS + this.#elapse();
    const firstDraw = this.#draws;
    const undos = [
      replace(Date, "now", wallMs),
      replace(globalThis, "Date", followingNow(Date)),
      replace(performance, "now", uptimeMs),
      replace(process, "uptime", () => uptimeMs() / 1000),
      replace(process, "hrtime", hrtimeFrom(uptimeMs)),
      replace(Math, "random", () => this.#random(this.#draws === firstDraw)),
    ];
    try {
      return call();
    } finally {
      for (const undo of undos) undo();
    }
  }

  #elapse(): number {
    return (this.#elapsedMs += 1 + this.replica * DRIFT_MS);
  }

  /** The first number decides even a rare chance differently. The others vary, so that a retry ends. */
  #random(isFirst: boolean): number {
    const digest = createHash("sha256").update(`${this.replica} ${this.#draws++}`).digest();
    const uniform = digest.readUInt32BE() / 2 ** 32;
    if (!isFirst || this.replica > 1) return uniform;
    return uniform * EXTREME + (this.replica === 0 ? 0 : 1 - EXTREME);
  }
}

/** Returns a function that puts back what was there. */
function replace(owner: object, name: string, value: unknown): () => void {
  const original = Object.getOwnPropertyDescriptor(owner, name);
  Object.defineProperty(owner, name, { value, configurable: true, writable: true });
  return () =>
    original ? Object.defineProperty(owner, name, original) : Reflect.deleteProperty(owner, name);
}

/** `new Date()` and `Date()` do not ask `Date.now`, but those of the result do. */
function followingNow(original: DateConstructor): DateConstructor {
  return new Proxy(original, {
    apply: () => new original(original.now()).toString(),
    construct: (_, values, subclass) =>
      Reflect.construct(original, values.length > 0 ? values : [original.now()], subclass) as Date,
  });
}

function hrtimeFrom(uptimeMs: () => number): NodeJS.HRTime {
  const bigint = () => BigInt(uptimeMs()) * 1_000_000n;
  const hrtime = ([seconds, nanos]: [number, number] = [0, 0]): [number, number] => {
    const since = bigint() - BigInt(seconds) * 1_000_000_000n - BigInt(nanos);
    return [Number(since / 1_000_000_000n), Number(since % 1_000_000_000n)];
  };
  return Object.assign(hrtime, { bigint });
}
