// What the HTTP API and the webhook deliverer ask of this member's replica.

import { randomUUID } from "node:crypto";
import { Replica } from "frappe-sdk";
import type { Command } from "./commands.js";
import { type Reply, Scheduler } from "./scheduler.js";
import { Wakeups } from "./wakeups.js";

export class Member {
  /** For each queue, how many `take` commands this member has under way. */
  readonly #taking = new Map<string, number>();

  private constructor(
    readonly replica: Replica<Scheduler>,
    readonly wakeups: Wakeups,
  ) {}

  static async start(signal: AbortSignal): Promise<Member> {
    const wakeups = new Wakeups();
    const scheduler = new Scheduler((queue) => wakeups.wake(queue));
    return new Member(await Replica.start(scheduler, { signal }), wakeups);
  }

  execute(command: Command): Promise<Reply> {
    return this.replica.execute(JSON.stringify(command));
  }

  /**
   * Gives a worker the queue's oldest ready job, and waits for one until the signal is aborted. It proposes
   * only when a job is there to be had, so idle workers write nothing to the log.
   */
  async take(queue: string, worker: string, leaseMs: number, signal: AbortSignal): Promise<Reply> {
    const taken = await this.wakeups.until(queue, signal, async () => {
      const ready = await this.replica.read(({ jobs }) => jobs.countReady(queue));
      if (ready <= (this.#taking.get(queue) ?? 0)) return undefined;
      this.#countTake(queue, +1);
      try {
        const reply = await this.execute({ op: "take", queue, worker, leaseMs, lease: randomUUID() });
        return reply.status === 204 ? undefined : reply;
      } finally {
        this.#countTake(queue, -1);
        // Workers that stood back for this command must look again.
        this.wakeups.wake(queue);
      }
    });
    return taken ?? { status: 204 };
  }

  #countTake(queue: string, change: number): void {
    const count = (this.#taking.get(queue) ?? 0) + change;
    if (count > 0) this.#taking.set(queue, count);
    else this.#taking.delete(queue);
  }
}
