// The table of jobs, with its indexes. A job is never changed in place, so a snapshot can share it.

import { createHash } from "node:crypto";
import sorted from "sorted-btree";
import type { Spec } from "./commands.js";

const BTree = sorted.default;

/** No field is optional, so a job has the same JSON, and the same hash, before and after a snapshot. */
export interface Job {
  readonly id: string;
  readonly spec: Spec;
  /** The log position of its submission, which orders jobs of the same time. */
  readonly position: number;
  readonly state: "delayed" | "ready" | "running" | "succeeded" | "failed" | "cancelled";
  /**
   * In microseconds since 1970: when a delayed job is due, when a ready one became so, when a running one's
   * lease expires, or when a finished one is forgotten.
   */
  readonly time: number;
  readonly attempts: number;
  /** The worker of the latest attempt, unless its lease has expired. */
  readonly holder: { readonly worker: string; readonly lease: string; readonly leaseMs: number } | null;
  readonly result: unknown;
  /** Why the latest failed attempt failed. */
  readonly error: string | null;
}

/** The queue of the jobs that have a webhook. No client can name it. */
export const WEBHOOKS = "";

export function queueOf(job: Job): string {
  return job.spec.queue ?? WEBHOOKS;
}

const newIndex = () =>
  new BTree<Job, undefined>(undefined, (a, b) => a.time - b.time || a.position - b.position);

export class Jobs {
  readonly #byId = new Map<string, Job>();
  /** The ready jobs of each queue that has any, oldest first. */
  readonly #ready = new Map<string, ReturnType<typeof newIndex>>();
  /** All the other jobs, each of which waits for its time. */
  readonly #timed = newIndex();
  /** The exclusive or of the jobs' hashes, which needs no pass over the table. */
  #hash = 0n;

  get hash(): string {
    return this.#hash.toString(16);
  }

  get(id: string): Job | undefined {
    return this.#byId.get(id);
  }

  all(): Job[] {
    return [...this.#byId.values()];
  }

  earliest(): Job | undefined {
    return this.#timed.minKey();
  }

  countReady(queue: string): number {
    return this.#ready.get(queue)?.size ?? 0;
  }

  /** The oldest ready jobs of a queue. */
  ready(queue: string, limit: number): Job[] {
    return (this.#ready.get(queue)?.toArray(limit) ?? []).map(([job]) => job);
  }

  put(job: Job): void {
    this.delete(job.id);
    this.#byId.set(job.id, job);
    this.#hash ^= hashOf(job);
    if (job.state === "ready") {
      const queue = this.#ready.get(queueOf(job)) ?? newIndex();
      this.#ready.set(queueOf(job), queue);
      queue.set(job, undefined);
    } else {
      this.#timed.set(job, undefined);
    }
  }

  delete(id: string): void {
    const job = this.#byId.get(id);
    if (!job) return;
    this.#byId.delete(id);
    this.#hash ^= hashOf(job);
    const index = job.state === "ready" ? this.#ready.get(queueOf(job)) : this.#timed;
    index?.delete(job);
    if (this.countReady(queueOf(job)) === 0) this.#ready.delete(queueOf(job));
  }
}

function hashOf(job: Job): bigint {
  return createHash("sha256").update(JSON.stringify(job)).digest().readBigUInt64BE();
}
