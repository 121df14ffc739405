// Carries out the sidecar's steps, in order. log.proto says what each one means.

import { setImmediate } from "node:timers/promises";
import { describe, FrappeError, fromFailure, stopped } from "./error.js";
import type { Apply, Follow, LogClient, Progress, Step } from "./generated/log.js";
import type { Machine } from "./machine.js";
import type { Outbox, Requests } from "./outbox.js";
import { backOff } from "./sidecar.js";
import { load, save } from "./snapshots.js";

/** A long response gives the event loop a turn this often, so that the app's timers and sockets live. */
const SLICE_MS = 20;
/** The sidecar takes a longer silence as a sign of a hung app. */
const PROGRESS_EVERY_MS = 1000;

export interface Context<Result> extends Requests<Result> {
  readonly client: LogClient;
  readonly machine: Machine<Result>;
  /** Aborted when the replica stops. */
  readonly stopping: AbortSignal;
  readonly warn: (message: string) => void;
  readonly onReady: () => void;
}

export class Interpreter<Result> {
  /** The present stream's, if there is one. */
  outbox: Outbox<Result> | undefined;
  #memo: Buffer = Buffer.alloc(0);
  #upload: AbortController | undefined;
  #reportedDeadline: number | undefined;
  #reportedAt = 0;
  #sliceEnd = 0;

  constructor(private readonly context: Context<Result>) {
    context.stopping.addEventListener("abort", () => this.#upload?.abort());
  }

  get memo(): Buffer {
    return this.#memo;
  }

  /** Where the state is. The sidecar begins anew from there, so it must hear the deadline again. */
  follow(): Follow {
    const { applied, committed } = this.context.machine;
    this.#reportedDeadline = undefined;
    return applied.epoch === 0n && applied.position === 0n ? {} : { applied, committed };
  }

  /** Throws if the replica cannot go on. */
  async carryOut(steps: Step[]): Promise<void> {
    const { machine, reads, stopping } = this.context;
    this.#sliceEnd = performance.now() + SLICE_MS;
    for (const { step } of steps) {
      const unfinished = step && this.#begin(step);
      if (unfinished) await unfinished;
      if (performance.now() > this.#sliceEnd) await this.#pause();
      stopping.throwIfAborted();
    }
    if (this.#isReportOverdue() || machine.deadline() !== this.#reportedDeadline) this.#report();
    reads.stateChanged();
  }

  #begin({ $case, value }: NonNullable<Step["step"]>): Promise<void> | void {
    const { machine, proposals, reads, leases } = this.context;
    switch ($case) {
      case "apply":
        return this.#apply(value);
      case "tick": {
        const { cursor, timestampMicros, speculative, version } = value;
        return machine.tick({
          cursor: present(cursor),
          timestampMicros: Number(timestampMicros),
          speculative,
          version: versionFrom(version),
        });
      }
      case "migrate":
        return machine.migrate(versionFrom(value.previous), {
          cursor: present(value.cursor),
          timestampMicros: Number(value.timestampMicros),
          version: versionFrom(value.version),
        });
      case "blank":
        return machine.pass(present(value.cursor));
      case "done":
        return proposals.done(value.through);
      case "failed":
        return proposals.fail(value.number, fromFailure(present(value.failure)));
      case "readReady":
        return reads.barrierPassed(value.through);
      case "ready":
        machine.ready = true;
        return this.context.onReady();
      case "report":
        return this.#report(value.id, value.withHash);
      case "remember":
        this.#memo = value.memo;
        return;
      case "flush":
        return machine.flush();
      case "save":
        return void this.#save();
      case "restore":
        return this.#restore();
      case "granted":
        return leases.granted(value);
      case "checkpoint":
        return machine.checkpoint();
      case "commit":
        return machine.commit(present(value.cursor));
      case "rollback":
        return machine.rollBack() ? this.outbox?.send({ follow: this.follow() }) : this.#restore();
    }
  }

  async #apply(apply: Apply): Promise<void> {
    const { machine, proposals } = this.context;
    const { commands, numbers, speculative } = apply;
    const { epoch, position: first, branch } = present(apply.cursor);
    const timestampMicros = Number(apply.timestampMicros);
    const version = versionFrom(apply.version);
    let position = first;
    for (const [index, command] of commands.entries()) {
      const cursor = { epoch, position: position++, branch };
      const result = machine.apply({ cursor, command, timestampMicros, speculative, version });
      const number = numbers[index];
      if (number) proposals.keepResult(number, result);
      if (performance.now() > this.#sliceEnd) await this.#pause();
    }
  }

  /** The sidecar's own request for a report may be behind a long backlog. */
  #isReportOverdue(): boolean {
    return performance.now() - this.#reportedAt >= PROGRESS_EVERY_MS;
  }

  async #pause(): Promise<void> {
    if (this.#isReportOverdue()) this.#report();
    await setImmediate();
    this.context.stopping.throwIfAborted();
    this.#sliceEnd = performance.now() + SLICE_MS;
  }

  #report(id = 0n, withHash = false): void {
    const { machine } = this.context;
    this.#reportedDeadline = machine.deadline();
    this.#reportedAt = performance.now();
    const progress: Progress = {
      report: id,
      committed: machine.committed,
      durable: machine.durableCursor(),
      stateHash: withHash ? machine.hash() : Buffer.alloc(0),
      deadlineMicros: BigInt(this.#reportedDeadline),
      warning: "",
    };
    this.outbox?.send({ progress });
  }

  async #save(): Promise<void> {
    const { client, machine, warn } = this.context;
    if (this.#upload) return;
    const { signal } = (this.#upload = new AbortController());
    try {
      await save(client, machine.committed, machine.app.snapshot(), signal);
    } catch (error) {
      if (!signal.aborted) warn(`a snapshot was not saved: ${describe(error)}`);
    } finally {
      this.#upload = undefined;
    }
  }

  async #restore(): Promise<void> {
    const { client, machine, proposals, stopping, warn } = this.context;
    machine.discard();
    proposals.dropResults();
    // An upload may share its data with the state that is about to be replaced.
    this.#upload?.abort();
    for (let failures = 0; !machine.whole; failures++) {
      try {
        await load(client, machine, stopping);
      } catch (error) {
        if (!(error instanceof FrappeError && error.code === "failed")) throw error;
        if (error.reason === "REASON_APP_VERSION") throw stopped(error.message, { reason: error.reason });
        if (failures === 0 && !stopping.aborted) warn(`loading a snapshot again: ${error.message}`);
        await backOff(failures, stopping);
      }
      stopping.throwIfAborted();
    }
    this.outbox?.send({ follow: this.follow() });
  }
}

/** A number holds it exactly, because the sidecar sends no version above the app's own. */
function versionFrom(field: bigint): number {
  return Number(field) || 1;
}

function present<T>(field: T | undefined): T {
  if (field === undefined) throw new Error("the sidecar sent a step that lacks a field");
  return field;
}
