// What a test calls: a group in this process, with a virtual clock and an app version.

import type { ResultOf, StateMachine } from "../app.js";
import { checkInteger, checkVersions } from "../options.js";
import { commandBytes } from "../proposals.js";
import type { CompareSnapshots } from "./differences.js";
import { type Event, placeOf, type Step } from "./history.js";
import { Replicas } from "./replicas.js";

export interface TestGroupOptions {
  /** The app's version, as for `Replica.start`. The default is 1. */
  version?: number | undefined;
  /** The group's version at first, until `raiseVersion`. The default is the app's. */
  startVersion?: number | undefined;
  /** From 2 to 32. The default is 3. */
  replicas?: number | undefined;
  /** The virtual clock at first, in microseconds since 1970. The default is the start of 2020. */
  startMicros?: number | undefined;
  /** By default, snapshots must have equal bytes. For an encoding that varies, give a function or false. */
  compareSnapshots?: boolean | CompareSnapshots | undefined;
}

export interface DeployOptions {
  /** The new code's version. The default is that of the old code. */
  version?: number | undefined;
  /** The new code takes what came before this version from a snapshot of the old code. The default is 1. */
  oldestVersion?: number | undefined;
}

const START_MICROS = Date.UTC(2020, 0) * 1000;
const MAX_REPLICAS = 32;
/** A tick may leave some due work to the next one, but a state that never finishes would hang the test. */
const MAX_TICKS_AT_ONCE = 1000;

/**
 * Runs several replicas of a state machine. One never restores, one is replaced by a new state from a
 * snapshot at every step, and the others at some steps. A call rejects with a DivergenceError as soon as they
 * differ. Calls take effect in their order. After a step has failed, every call fails with that error.
 */
export class TestGroup<State extends StateMachine> {
  readonly #replicas: Replicas;
  #nowMicros: number;
  #version = 1;
  #queue: Promise<unknown> = Promise.resolve();
  #failure: Error | undefined;

  /** `create` must return a new, empty state each time. A new group first runs the migrations. */
  static async start<State extends StateMachine>(
    create: () => State,
    options: TestGroupOptions = {},
  ): Promise<TestGroup<State>> {
    const { version } = checkVersions(options);
    const startVersion = checkInteger("startVersion", options.startVersion ?? version, 1, version);
    const group = new TestGroup(create, version, options);
    await group.#replicas.compare();
    await group.raiseVersion(startVersion);
    return group;
  }

  private constructor(create: () => State, version: number, options: TestGroupOptions) {
    const { replicas = 3, startMicros = START_MICROS, compareSnapshots = true } = options;
    this.#nowMicros = checkInteger("startMicros", startMicros, 0);
    this.#replicas = new Replicas(
      { create: checkFactory(create), version },
      {
        count: checkInteger("replicas", replicas, 2, MAX_REPLICAS),
        areSame: comparerFrom(compareSnapshots),
        nowMicros: () => this.#nowMicros,
      },
    );
  }

  /** The virtual clock, in microseconds since 1970. Only `advance` moves it. */
  get nowMicros(): number {
    return this.#nowMicros;
  }

  /** The group's app version, which the next entry carries. */
  get version(): number {
    return this.#version;
  }

  /** The position of the last command, tick or migration. */
  get position(): bigint {
    return this.#replicas.position;
  }

  /** Applies a command, and resolves to its result. A tick that is due waits for `advance`. */
  async execute(command: string | Uint8Array): Promise<ResultOf<State>> {
    const event = { kind: "command", command: commandBytes(command) } as const;
    return this.#inTurn(() => this.#commit(this.#next(event))) as Promise<ResultOf<State>>;
  }

  /** Moves the clock on by so many milliseconds, and fires each tick that falls due, at its deadline. */
  advance(millis: number): Promise<void> {
    return this.#inTurn(async () => {
      const endMicros = this.#nowMicros + Math.round(millis * 1000);
      if (typeof millis !== "number" || millis < 0 || !Number.isSafeInteger(endMicros)) {
        throw new RangeError(
          `the clock can advance by 0 or more milliseconds, up to the year 2255, not by ${millis}`,
        );
      }
      await this.#orFail(() => this.#tickThrough(endMicros));
      this.#nowMicros = endMicros;
    });
  }

  /** Runs the query on every replica, and resolves to the answer, which must be the same on all. */
  read<T>(query: (state: State) => T): Promise<T> {
    return this.#inTurn(() => this.#replicas.read((state) => query(state as State)));
  }

  /** Raises the group's version, by default to the app's, and runs the migrations on the way. */
  raiseVersion(version?: number): Promise<void> {
    return this.#inTurn(async () => {
      const [previous, highest] = [this.#version, this.#replicas.appVersion];
      this.#version = checkInteger("the group's next version", version ?? highest, previous, highest);
      if (!this.#replicas.hasMigration(previous, this.#version)) return;
      await this.#commit(this.#next({ kind: "migration", previous }));
    });
  }

  /**
   * Replaces the app's code, as a rollout does. The new code must replay the log with the old code's results,
   * hashes and deadlines, and must load its snapshots. The group's version stays until `raiseVersion`. It
   * resolves to this group, with the type of the new state.
   */
  deploy<Next extends StateMachine>(
    create: () => Next,
    options: DeployOptions = {},
  ): Promise<TestGroup<Next>> {
    return this.#inTurn(async () => {
      const { version = this.#replicas.appVersion, oldestVersion = 1 } = options;
      const release = {
        create: checkFactory(create),
        version: checkInteger("version", version, this.#version),
      };
      checkInteger("oldestVersion", oldestVersion, 1, this.#version);
      await this.#orFail(() => this.#replicas.deploy(release, oldestVersion));
      return this as unknown as TestGroup<Next>;
    });
  }

  async #tickThrough(endMicros: number): Promise<void> {
    let ticksAtOnce = 0;
    for (;;) {
      const deadline = this.#replicas.deadline();
      if (deadline === undefined || deadline > endMicros) return;
      ticksAtOnce = deadline > this.#nowMicros ? 1 : ticksAtOnce + 1;
      this.#nowMicros = Math.max(this.#nowMicros, deadline);
      const step = this.#next({ kind: "tick" });
      if (ticksAtOnce > MAX_TICKS_AT_ONCE) {
        throw new Error(
          `at ${placeOf(step)}, a deadline is still due after ${MAX_TICKS_AT_ONCE} ticks: ` +
            "tick must act on every deadline at or before its timestamp",
        );
      }
      await this.#replicas.carryOut(step);
    }
  }

  #next(event: Event): Step {
    const cursor = Object.freeze({ epoch: 1n, position: this.position + 1n, branch: 1n });
    return { ...event, cursor, timestampMicros: this.#nowMicros, version: this.#version };
  }

  #commit(step: Step): Promise<unknown> {
    return this.#orFail(() => this.#replicas.carryOut(step));
  }

  /** A failure leaves the replicas at different places, so the group is of no further use. */
  async #orFail<T>(change: () => Promise<T>): Promise<T> {
    try {
      return await change();
    } catch (error) {
      throw (this.#failure = error as Error);
    }
  }

  #inTurn<T>(call: () => T | Promise<T>): Promise<T> {
    const turn = this.#queue.then(() => {
      if (this.#failure) throw this.#failure;
      return call();
    });
    this.#queue = turn.catch(() => undefined);
    // The queue has handled `turn`. A new promise lets a failure show even if the test forgets to wait.
    return turn.then((value) => value);
  }
}

function checkFactory<T>(create: () => T): () => T {
  if (typeof create === "function") return create;
  throw new TypeError("a test group needs a function that returns a new state, such as () => new Counter()");
}

function comparerFrom(option: boolean | CompareSnapshots): CompareSnapshots | undefined {
  if (typeof option === "function") return option;
  if (typeof option !== "boolean") throw new TypeError("compareSnapshots must be a boolean or a function");
  return option ? (first, second) => first.equals(second) : undefined;
}
