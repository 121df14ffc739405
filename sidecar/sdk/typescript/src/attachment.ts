// Keeps one Attach stream to the sidecar open, through its breaks, until the replica stops.

import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { type ServiceError, status } from "@grpc/grpc-js";
import { describe, FrappeError, fromRpc, stopped } from "./error.js";
import type { AttachResponse, Hello, Reason } from "./generated/log.js";
import type { Settings } from "./options.js";
import { Outbox } from "./outbox.js";
import { backOff } from "./sidecar.js";
import { type Context, Interpreter } from "./steps.js";

const DETACH_MS = 1000;
/** How long the sidecar gets to acknowledge a crash, which it does by ending the stream. */
const CRASH_MS = 1000;
/** A sidecar that starts or restarts is away for a moment, which is worth no warning. */
const QUIET_MS = 5000;
const FINAL_REASONS: (Reason | undefined)[] = [
  "REASON_INVALID_REQUEST",
  "REASON_TOO_LARGE",
  "REASON_STORAGE_IN_USE",
  "REASON_BAD_CURSOR",
  "REASON_APP_VERSION",
];

export class Attachment<Result> {
  readonly #id = randomBytes(16);
  readonly #interpreter: Interpreter<Result>;
  readonly #running: Promise<void>;
  #cancel: (() => void) | undefined;
  #failures = 0;
  /** The app has crashed, and the replica stops with this error once the sidecar has heard of it. */
  #crash: { error: unknown; timer: NodeJS.Timeout } | undefined;

  constructor(
    private readonly context: Context<Result>,
    private readonly settings: Settings,
    private readonly stop: (error: FrappeError) => void,
  ) {
    this.#interpreter = new Interpreter(context);
    this.#running = this.#run().catch((error: unknown) => this.#fail(error));
  }

  /** The replica stops by itself within a second. If it stopped sooner, the app might exit unheard. */
  get isReportingCrash(): boolean {
    return this.#crash !== undefined;
  }

  /** A caller has something to send. */
  wake(): void {
    this.#interpreter.outbox?.wake();
  }

  /** Gives the session and the leases back, if the sidecar answers soon, and closes the connection. */
  async detach(tasksEnded: Promise<void>): Promise<void> {
    const { outbox } = this.#interpreter;
    // The next holder must not begin beside a task that still runs. That task's lease is left to expire.
    const detached = tasksEnded.then(() => outbox?.detach()).then(() => this.#running);
    const waiting = new AbortController();
    if (outbox) await Promise.race([detached, sleep(DETACH_MS, undefined, { signal: waiting.signal })]);
    waiting.abort();
    this.#cancel?.();
    this.context.client.close();
  }

  async #run(): Promise<void> {
    const { stopping, warn } = this.context;
    let warnAt = 0;
    while (!stopping.aborted) {
      const why = await this.#attach().then(
        () => "it ended the stream",
        (error: unknown) => this.#explain(error),
      );
      if (this.#failures === 0) warnAt = performance.now() + QUIET_MS;
      if (performance.now() >= warnAt && !stopping.aborted) {
        warn(`still trying to attach to the sidecar at ${this.settings.endpoint}: ${why}`);
        warnAt = Infinity;
      }
      await backOff(this.#failures++, stopping);
    }
  }

  async #attach(): Promise<void> {
    const { client, stopping } = this.context;
    const interpreter = this.#interpreter;
    // Proposals that are written to a stream count as sent, so no stream is opened to a sidecar that is away.
    await new Promise<void>((resolve, reject) => {
      client.waitForReady(Date.now() + QUIET_MS, (error) => (error ? reject(error) : resolve()));
    });
    if (stopping.aborted) return;
    const stream = client.attach();
    // The loop hears of errors as it reads. This keeps one that comes later from ending the process.
    stream.on("error", () => undefined);
    this.#cancel = () => stream.cancel();
    try {
      interpreter.outbox = new Outbox(stream, this.context);
      interpreter.outbox.send({ hello: this.#hello(), follow: interpreter.follow() });
      for await (const { steps } of stream as AsyncIterable<AttachResponse>) {
        this.#failures = 0;
        // After a stop or a crash, the stream is read only to learn that the sidecar has let go.
        if (!this.context.stopping.aborted && !this.#crash) {
          await interpreter.carryOut(steps).catch((error: unknown) => this.#stepFailed(error));
        }
      }
    } finally {
      interpreter.outbox = undefined;
      stream.cancel();
      this.#endCrashReport();
    }
  }

  #stepFailed(error: unknown): void {
    const { crash } = this.context.machine;
    if (!crash) return this.#fail(error);
    this.#interpreter.outbox?.crash(crash);
    this.#crash = { error, timer: setTimeout(() => this.#cancel?.(), CRASH_MS) };
  }

  #endCrashReport(): void {
    if (!this.#crash) return;
    const { error, timer } = this.#crash;
    clearTimeout(timer);
    this.#crash = undefined;
    this.#fail(error);
  }

  #hello(): Hello {
    const { speculative, version, oldestVersion, hashEvery, timeoutMs, sessionIdleSeconds } = this.settings;
    const { app, migrations } = this.context.machine;
    return {
      client: this.#id,
      memo: this.#interpreter.memo,
      sentThrough: this.context.proposals.sentThrough,
      speculative,
      version: BigInt(version),
      oldestVersion: BigInt(oldestVersion),
      migrations: [...migrations.keys()].map(BigInt),
      hashEvery: app.stateHash ? hashEvery : 0n,
      storage: app.durable?.storage ?? "",
      timeoutMillis: timeoutMs,
      sessionIdleSeconds,
    };
  }

  /** Says why the stream broke, and throws if another would fare no better. */
  #explain(error: unknown): string {
    const { reason, message } = fromRpc(error);
    if ((error as Partial<ServiceError>).code === status.UNIMPLEMENTED) {
      throw stopped("this SDK needs a sidecar image of 0.3.0 or later", { cause: error });
    }
    if (FINAL_REASONS.includes(reason)) throw stopped(message, { reason });
    return message;
  }

  #fail(error: unknown): void {
    this.stop(error instanceof FrappeError ? error : stopped(describe(error), { cause: error }));
  }
}
