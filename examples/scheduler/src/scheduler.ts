// The replicated state machine: the life of a job.
//
//   delayed --tick--> ready --take--> running --complete--> succeeded
//      ^                                 |
//      +---- fail, or a tick when its ---+--> failed, after the last attempt
//            lease has expired
//
// Whatever happens because time has passed happens in `tick`. No member has a timer of its own, so members
// never race to propose the same change.

import type { Entry, Snapshot, StateMachine, Tick } from "frappe-sdk";
import { type Command, command, type Spec } from "./commands.js";
import { type Job, Jobs, queueOf } from "./jobs.js";

const MICROS_PER_MS = 1000;
export const MAX_BACKOFF_MS = 3600 * 1000;
/** How long a finished job is kept, and so how long a repeated submission is recognised. */
export const RETENTION_MS = 24 * 3600 * 1000;

export type Reply =
  { status: 200 | 201; job: Job } | { status: 204 } | { status: 400 | 404 | 409; error: string };

export class Scheduler implements StateMachine<Reply> {
  jobs = new Jobs();

  /** `onReady` hears of each queue that gains a ready job. It must not change the state. */
  constructor(private readonly onReady: (queue: string) => void = () => undefined) {}

  apply(entry: Entry): Reply {
    const parsed = parse(entry.command);
    const now = entry.timestampMicros;
    if (!parsed) return { status: 400, error: "the command is malformed" };
    if (parsed.op === "submit") return this.#submit(parsed.id, parsed.spec, entry);
    if (parsed.op === "take") return this.#take(parsed, now);

    const job = this.jobs.get(parsed.id);
    if (!job) return { status: 404, error: `there is no job ${parsed.id}` };
    if (parsed.op === "cancel") return this.#cancel(job, now);
    if (parsed.op === "delivered") return this.#delivered(job, parsed, now);
    return this.#report(job, parsed, now);
  }

  nextDeadline(): number | undefined {
    return this.jobs.earliest()?.time;
  }

  tick({ timestampMicros: now }: Tick): void {
    for (let job = this.jobs.earliest(); job && job.time <= now; job = this.jobs.earliest()) {
      if (job.state === "delayed") {
        this.#put({ ...job, state: "ready" });
      } else if (job.state === "running") {
        this.#put(afterFailure({ ...job, holder: null }, `the lease of ${job.holder?.worker} expired`, now));
      } else {
        this.jobs.delete(job.id);
      }
    }
  }

  stateHash(): string {
    return this.jobs.hash;
  }

  snapshot(): Iterable<string> {
    return encode(this.jobs.all());
  }

  async restore(snapshot: Snapshot | undefined): Promise<void> {
    this.jobs = new Jobs();
    if (!snapshot) return;
    // Some versions of node:readline also end a line at U+2028, which JSON leaves unescaped.
    const decoder = new TextDecoder();
    let unfinished = "";
    for await (const chunk of snapshot) {
      const lines = (unfinished + decoder.decode(chunk, { stream: true })).split("\n");
      unfinished = lines.pop() ?? "";
      for (const line of lines) this.#put(JSON.parse(line) as Job);
    }
    if (unfinished) throw new Error("the snapshot ends inside a job");
  }

  #submit(id: string, spec: Spec, { cursor, timestampMicros: now }: Entry): Reply {
    const known = this.jobs.get(id);
    if (known) {
      if (JSON.stringify(known.spec) === JSON.stringify(spec)) return { status: 200, job: known };
      return { status: 409, error: `the job ${id} exists with other values` };
    }
    const blank = { attempts: 0, holder: null, result: null, error: null };
    const job = { id, spec, position: Number(cursor.position), ...dueAfter(spec.delayMs, now), ...blank };
    return { status: 201, job: this.#put(job) };
  }

  #take({ queue, worker, lease, leaseMs }: Command & { op: "take" }, now: number): Reply {
    const [job] = this.jobs.ready(queue, 1);
    if (!job) return { status: 204 };
    const attempt = { attempts: job.attempts + 1, holder: { worker, lease, leaseMs } };
    return this.#ok({ ...job, ...attempt, state: "running", time: after(leaseMs, now) });
  }

  #report(job: Job, report: Command & { op: "heartbeat" | "complete" | "fail" }, now: number): Reply {
    const { holder } = job;
    if (holder?.lease === report.lease) {
      if (job.state === "running") {
        if (report.op === "heartbeat") return this.#ok({ ...job, time: after(holder.leaseMs, now) });
        if (report.op === "fail") return this.#ok(afterFailure(job, report.error, now));
        return this.#ok({ ...finished(job, "succeeded", now), result: report.result });
      }
      // The worker did not get its answer, and has sent the same report again.
      if (report.op === (job.state === "succeeded" ? "complete" : "fail")) return { status: 200, job };
    }
    return { status: 409, error: `this lease does not hold the job, which is ${job.state}` };
  }

  #delivered(job: Job, { attempt, error }: Command & { op: "delivered" }, now: number): Reply {
    // An old and a new holder of the webhooks' lease may both report one attempt. The first report counts.
    if (job.spec.webhook === null || job.state !== "ready" || attempt !== job.attempts + 1) {
      return { status: 409, error: `the job does not wait for delivery ${attempt}` };
    }
    const tried = { ...job, attempts: attempt };
    return this.#ok(error === null ? finished(tried, "succeeded", now) : afterFailure(tried, error, now));
  }

  #cancel(job: Job, now: number): Reply {
    if (job.state === "cancelled") return { status: 200, job };
    if (job.state === "succeeded" || job.state === "failed") {
      return { status: 409, error: `the job has already ${job.state}` };
    }
    return this.#ok({ ...finished(job, "cancelled", now), holder: null });
  }

  #ok(job: Job): Reply {
    return { status: 200, job: this.#put(job) };
  }

  #put(job: Job): Job {
    this.jobs.put(job);
    if (job.state === "ready") this.onReady(queueOf(job));
    return job;
  }
}

function parse(bytes: Buffer): Command | undefined {
  try {
    return command.parse(JSON.parse(bytes.toString()));
  } catch {
    return undefined;
  }
}

function after(millis: number, now: number): number {
  return now + millis * MICROS_PER_MS;
}

function dueAfter(millis: number, now: number): Pick<Job, "state" | "time"> {
  return { state: millis > 0 ? "delayed" : "ready", time: after(millis, now) };
}

function finished(job: Job, state: Job["state"], now: number): Job {
  return { ...job, state, time: after(RETENTION_MS, now) };
}

function afterFailure(job: Job, error: string, now: number): Job {
  if (job.attempts >= job.spec.maxAttempts) return { ...finished(job, "failed", now), error };
  const backoffMs = Math.min(job.spec.backoffMs * 2 ** (job.attempts - 1), MAX_BACKOFF_MS);
  return { ...job, ...dueAfter(backoffMs, now), error };
}

function* encode(jobs: Job[]): Iterable<string> {
  for (const job of jobs) yield `${JSON.stringify(job)}\n`;
}
