// Delivers the jobs that have a webhook. Every member claims one Frappe lease, and only its holder calls out.
// A delivery counts once its report is in the log, so a new holder repeats those that the old one left open.

import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { FrappeError, type Lease } from "frappe-sdk";
import { type Job, WEBHOOKS } from "./jobs.js";
import type { Member } from "./member.js";
import type { Origins } from "./origins.js";

/** How long deliveries pause when their member dies without a word. */
const LEASE_MS = 5000;
const MAX_CONCURRENT_DELIVERIES = 16;
const DELIVERY_TIMEOUT_MS = 10_000;
/** After a report has failed, such as on a full disk, the receiver is not called again sooner than this. */
const PAUSE_MS = 1000;

export class Webhooks {
  /** This member holds the lease. */
  active = false;

  constructor(
    private readonly member: Member,
    private readonly origins: Origins,
  ) {}

  /** Runs until the signal is aborted or the replica stops. */
  async run(signal: AbortSignal): Promise<void> {
    const options = { durationMs: LEASE_MS, signal };
    while (!signal.aborted) {
      try {
        await this.member.replica.withLease("webhooks", (lease) => this.#deliverAll(lease), options);
      } catch (error) {
        if (!(error instanceof FrappeError)) throw error;
        if (error.code === "stopped" || signal.aborted) return;
        console.warn(`webhooks: ${error.message}`);
      }
    }
  }

  async #deliverAll(lease: Lease): Promise<void> {
    const { replica, wakeups } = this.member;
    const underWay = new Map<string, Promise<void>>();
    // Each delivery listens to the signal, and so do this loop and its read.
    setMaxListeners(MAX_CONCURRENT_DELIVERIES + 2, lease.signal);
    this.active = true;
    try {
      await wakeups.until(WEBHOOKS, lease.signal, async () => {
        // The deliveries begin inside the query, so that no report can be applied between look and call.
        await replica.read(({ jobs }) => {
          for (const job of jobs.ready(WEBHOOKS, MAX_CONCURRENT_DELIVERIES)) {
            if (underWay.has(job.id) || underWay.size >= MAX_CONCURRENT_DELIVERIES) continue;
            const delivery = this.#deliver(job, lease).finally(() => {
              underWay.delete(job.id);
              wakeups.wake(WEBHOOKS);
            });
            underWay.set(job.id, delivery);
          }
        }, lease);
      });
    } finally {
      await Promise.all(underWay.values());
      this.active = false;
    }
  }

  async #deliver(job: Job, lease: Lease): Promise<void> {
    const { signal } = lease;
    if (!lease.isHeld()) return;
    const error = await post(job, lease, this.origins);
    // A call that this member cut short is not the receiver's failure, so it costs no attempt.
    if (error !== null && signal.aborted) return;
    try {
      await this.member.execute({ op: "delivered", id: job.id, attempt: job.attempts + 1, error });
    } catch (failure) {
      console.warn(`webhooks: the delivery of ${job.id} may be repeated: ${(failure as Error).message}`);
      await sleep(PAUSE_MS, undefined, { signal }).catch(() => undefined);
    }
  }
}

/** Calls the job's webhook, and returns what went wrong, or null. */
export async function post(job: Job, { token, signal }: Lease, origins: Origins): Promise<string | null> {
  const call = new AbortController();
  const abort = () => call.abort(new Error("it did not answer in time"));
  const timer = setTimeout(abort, DELIVERY_TIMEOUT_MS);
  signal.addEventListener("abort", abort);
  try {
    const url = job.spec.webhook ?? "";
    // The list may have changed since the job was accepted.
    const refusal = origins.refusal(url);
    if (refusal) return refusal;
    signal.throwIfAborted();
    const response = await fetch(url, {
      method: "POST",
      headers: {
        "content-type": "application/json",
        "idempotency-key": job.id,
        "scheduler-attempt": String(job.attempts + 1),
        "scheduler-fencing-token": `${token.epoch}.${token.number}`,
      },
      body: JSON.stringify(job.spec.payload),
      // A redirect could lead to an origin that is not allowed.
      redirect: "manual",
      signal: call.signal,
    });
    await response.body?.cancel();
    return response.ok ? null : `the webhook answered ${response.status}`;
  } catch (error) {
    const { message, cause } = error as Error;
    return `the webhook failed: ${(cause instanceof Error && cause.message) || message}`.slice(0, 1000);
  } finally {
    clearTimeout(timer);
    signal.removeEventListener("abort", abort);
  }
}
