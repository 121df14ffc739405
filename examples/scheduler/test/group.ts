// Three members of the scheduler under `frappe dev`. Helpers wait for conditions, and fail at a deadline.

import { type ChildProcess, execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, mkdtempSync, openSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

const here = (path: string) => fileURLToPath(new URL(path, import.meta.url));
const FRAPPE = process.env.FRAPPE_BIN || here("../../../../target/debug/frappe");
/** Reached only by a failing test, so it allows for a busy machine. */
const PATIENCE_MS = 90_000;

export interface Member {
  name: string;
  appPid: number | null;
  appPort: number;
}

export async function eventually<T>(what: string, attempt: () => T | Promise<T>) {
  let cause: unknown;
  for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline; await setTimeout(50)) {
    try {
      const found = await attempt();
      if (found) return found;
    } catch (error) {
      cause = error;
    }
  }
  throw new Error(`waited in vain until ${what}`, { cause });
}

export async function call(member: Member, method: string, path: string, body?: object | string) {
  const response = await fetch(`http://127.0.0.1:${member.appPort}${path}`, {
    method,
    body: typeof body === "object" ? JSON.stringify(body) : body,
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  const fields = (response.status === 204 ? {} : await response.json()) as Record<string, unknown>;
  return Object.assign(fields, { status: response.status });
}

export class Group {
  readonly scratch = mkdtempSync(join(tmpdir(), "frappe-scheduler-"));
  readonly #dir = join(this.scratch, "group");
  #dev: ChildProcess | undefined;

  async start(webhookOrigins: string): Promise<void> {
    const log = openSync(join(this.scratch, "dev.log"), "a");
    // With so short a log, a few jobs cross a snapshot.
    const options = ["--dir", this.#dir, "--sidecar-arg=--log-limit-bytes=65536"];
    const dev = spawn(FRAPPE, ["dev", ...options, "--", process.execPath, here("../src/main.js")], {
      env: { ...process.env, HOST: "127.0.0.1", WEBHOOK_ORIGINS: webhookOrigins },
      stdio: ["ignore", log, log],
    });
    closeSync(log);
    await once(dev, "spawn");
    this.#dev = dev;
  }

  /** Waits until all three serve. */
  members(): Promise<[Member, Member, Member]> {
    return eventually(`the group in ${this.scratch} is ready`, async () => {
      const { stdout } = await promisify(execFile)(FRAPPE, ["status", "--dir", this.#dir, "-o", "json"]);
      const { phase, members } = JSON.parse(stdout) as { phase: string; members: [Member, Member, Member] };
      const answers = await Promise.all(members.map((member) => call(member, "GET", "/member")));
      return phase === "Ready" && answers.every(({ status }) => status === 200) ? members : undefined;
    });
  }

  async stop(): Promise<void> {
    if (this.#dev?.kill("SIGINT")) await once(this.#dev, "exit");
  }

  remove(): void {
    rmSync(this.scratch, { recursive: true });
  }
}
