// What the app calls.

import { Metadata } from "@grpc/grpc-js";
import type { Cursor, ResultOf, StateMachine } from "./app.js";
import { Attachment } from "./attachment.js";
import { Calls } from "./calls.js";
import { aborted, type FrappeError, fromRpc, stopped } from "./error.js";
import type { LogClient, StatusResponse } from "./generated/log.js";
import { Leases, type Task } from "./leases.js";
import { Machine, reaches } from "./machine.js";
import type { CallOptions, ExecuteOptions, LeaseOptions, Options, Settings } from "./options.js";
import { withDefaults } from "./options.js";
import { Proposals } from "./proposals.js";
import { Reads } from "./reads.js";
import { connect } from "./sidecar.js";

/**
 * This member's copy of the state. A query that reads it must not be async, and should return a copy of what
 * it needs, because the state goes on changing.
 */
export class Replica<State extends StateMachine> {
  readonly #state: State;
  readonly #settings: Settings;
  readonly #machine: Machine<ResultOf<State>>;
  readonly #client: LogClient;
  readonly #calls: Calls;
  readonly #proposals: Proposals<ResultOf<State>>;
  readonly #reads: Reads;
  readonly #leases: Leases;
  readonly #attachment: Attachment<ResultOf<State>>;
  readonly #stopping = new AbortController();
  readonly #stopped: Promise<FrappeError>;
  #detached: Promise<void> | undefined;

  /**
   * Resolves once the state has caught up with the log, however long the sidecar and a quorum take. `state`
   * must be empty, or else durable. The signal ends only this wait.
   */
  static async start<State extends StateMachine>(
    state: State,
    { signal, ...options }: Options & CallOptions = {},
  ): Promise<Replica<State>> {
    if (signal?.aborted) throw aborted(signal, "not_committed");
    let onReady!: () => void;
    const ready = new Promise<void>((resolve) => (onReady = resolve));
    const replica = new Replica(state, withDefaults(options), onReady);
    const abort = () => signal && replica.#stop(aborted(signal, "not_committed"));
    signal?.addEventListener("abort", abort);
    const error = await Promise.race([ready, replica.#stopped]);
    signal?.removeEventListener("abort", abort);
    if (error) throw error;
    return replica;
  }

  private constructor(state: State, settings: Settings, onReady: () => void) {
    const wake = () => this.#attachment.wake();
    const stopping = this.#stopping.signal;
    this.#state = state;
    this.#settings = settings;
    this.#machine = new Machine(state as StateMachine<ResultOf<State>>, settings.version);
    this.#client = connect(settings.endpoint);
    this.#calls = new Calls(settings.timeoutMs);
    this.#proposals = new Proposals(this.#calls, wake);
    this.#reads = new Reads(this.#calls, wake);
    this.#leases = new Leases(wake);
    this.#stopped = new Promise((resolve) => {
      stopping.addEventListener("abort", () => resolve(stopping.reason as FrappeError));
    });
    const context = {
      client: this.#client,
      machine: this.#machine,
      proposals: this.#proposals,
      reads: this.#reads,
      leases: this.#leases,
      warn: settings.warn,
      stopping,
      onReady,
    };
    this.#attachment = new Attachment(context, settings, (error) => this.#stop(error));
  }

  /**
   * Commits a command, once, and resolves to what this member's `apply` made of it. Commands are applied in
   * the order of the calls, so to pipeline them, call this again without waiting.
   */
  execute(command: string | Uint8Array, options?: ExecuteOptions): Promise<ResultOf<State>> {
    // An async method would make a second promise for each command.
    try {
      const speculative = this.#settings.speculative && options?.speculative === true;
      return this.#proposals.submit(command, speculative, options?.signal);
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  /** A linearizable read: the state is committed, and includes every command committed before this call. */
  async read<T>(query: (state: State) => T, { signal }: CallOptions = {}): Promise<T> {
    return this.#reads.afterBarrier(() => query(this.#state), signal);
  }

  /** Reads this member's state as it is, with no quorum. It may be stale or speculative. */
  async readLocal<T>(query: (state: State) => T, { signal }: CallOptions = {}): Promise<T> {
    const isWhole = () => this.#machine.whole;
    return this.#reads.when(isWhole, () => query(this.#state), signal);
  }

  /** Reads this member's state once it holds a `cursor()` of any member. It asks no quorum. */
  async readAfter<T>(
    cursor: Pick<Cursor, "epoch" | "position">,
    query: (state: State) => T,
    { signal }: CallOptions = {},
  ): Promise<T> {
    const goal = { epoch: cursor.epoch, position: cursor.position };
    if (typeof goal.epoch !== "bigint" || typeof goal.position !== "bigint") {
      throw new TypeError("a cursor's epoch and position must be bigints");
    }
    const holdsCursor = () => this.#machine.ready && reaches(this.#machine.committed, goal);
    return this.#reads.when(holdsCursor, () => query(this.#state), signal);
  }

  /** How far the committed state has come. It includes every command that has had a final result here. */
  cursor(): Cursor {
    return { ...this.#machine.highestCommitted };
  }

  /**
   * Waits for the lease, however long that takes, and runs the task while no other claim in the group holds
   * it. The lease is released when the task ends. If it was lost before that, the code is "lease_lost".
   */
  withLease<T>(name: string, task: Task<T>, options: LeaseOptions = {}): Promise<T> {
    return this.#leases.run(name, task, options);
  }

  /** For a readiness probe. It is false while the state is being replaced and catches up again. */
  isReady(): boolean {
    return this.#machine.ready && !this.#stopping.signal.aborted;
  }

  /** The group as the sidecar sees it. */
  async status({ signal }: CallOptions = {}): Promise<StatusResponse> {
    const call = this.#calls.begin<StatusResponse>(signal);
    const rpc = this.#client.status({}, new Metadata({ waitForReady: true }), (error, status) => {
      if (error) call.reject(fromRpc(error));
      else call.resolve(status);
    });
    call.afterwards(() => rpc.cancel());
    return call.promise;
  }

  /** Resolves when the replica is closed or cannot go on, and says why. An absent sidecar is no such case. */
  stopped(): Promise<FrappeError> {
    return this.#stopped;
  }

  /** Stops the replica, and gives its session and its leases back, which takes at most a second. */
  async close(): Promise<void> {
    this.#stop(stopped("it was closed"));
    await this.#stopped;
    await this.#detached;
  }

  #stop(error: FrappeError): void {
    if (this.#stopping.signal.aborted || this.#attachment.isReportingCrash) return;
    this.#stopping.abort(error);
    this.#calls.stop(error);
    this.#detached = this.#attachment.detach(this.#leases.stop(error));
  }
}
