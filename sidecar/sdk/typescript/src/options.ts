// The options of a replica and of its calls, with their defaults and checks.

import { inspect } from "node:util";

export interface CallOptions {
  /** Ends the wait. It does not withdraw a command that is under way. */
  signal?: AbortSignal | undefined;
}

export interface ExecuteOptions extends CallOptions {
  /**
   * If the replica speculates, a speculative result will do. Should its branch die, the command is applied
   * again, perhaps with another result, which nobody is told; or never, if this process dies too.
   */
  speculative?: boolean | undefined;
}

export interface LeaseOptions {
  /** How long the others wait for a holder that has fallen silent: from 1 s to 1 h, and 10 s by default. */
  durationMs?: number | undefined;
  /** Ends the wait for the lease. Once the task runs, it aborts the task's own signal. */
  signal?: AbortSignal | undefined;
}

export interface Options {
  /** The sidecar's address, as HOST:PORT or unix:PATH. The default is FRAPPE_ENDPOINT, or 127.0.0.1:7070. */
  endpoint?: string | undefined;
  /** How long a call waits for the sidecar and a quorum. The default is 30 s. */
  timeoutMs?: number | undefined;
  /** Raise it whenever a command, a tick or a snapshot changes its meaning. The default is 1. */
  version?: number | undefined;
  /** The lowest version whose entries the app can still apply. The default is 1. */
  oldestVersion?: number | undefined;
  /** The state is hashed at each multiple of this position, and while the log rests. The default is 1024. */
  hashEvery?: number | undefined;
  /** How long the session stays open after its last command. The default is 600. */
  sessionIdleSeconds?: number | undefined;
  /** Also apply entries that may be rolled back. */
  speculative?: boolean | undefined;
  /** Hears of trouble that the replica outlasts, such as an absent sidecar. The default is the console. */
  onWarning?: ((message: string) => void) | undefined;
}

export type Settings = ReturnType<typeof withDefaults>;

/** Node.js fires a longer timer at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

export function withDefaults(options: Options) {
  return {
    endpoint: checkEndpoint(options.endpoint ?? (process.env.FRAPPE_ENDPOINT || "127.0.0.1:7070")),
    timeoutMs: checkInteger("timeoutMs", options.timeoutMs ?? 30_000, 1, MAX_TIMER_MS),
    ...checkVersions(options),
    hashEvery: BigInt(checkInteger("hashEvery", options.hashEvery ?? 1024, 0)),
    sessionIdleSeconds: checkInteger("sessionIdleSeconds", options.sessionIdleSeconds ?? 600, 1, 86_400),
    speculative: options.speculative ?? false,
    warn: options.onWarning ?? ((message: string) => console.warn(`frappe: ${message}`)),
  };
}

export function checkVersions({
  version = 1,
  oldestVersion = 1,
}: Pick<Options, "version" | "oldestVersion">) {
  return {
    version: checkInteger("version", version, 1),
    oldestVersion: checkInteger("oldestVersion", oldestVersion, 1, version),
  };
}

export function checkInteger(name: string, value: number, lowest: number, highest = Number.MAX_SAFE_INTEGER) {
  if (Number.isInteger(value) && value >= lowest && value <= highest) return value;
  throw new RangeError(`${name} must be a whole number from ${lowest} to ${highest}, not ${inspect(value)}`);
}

function checkEndpoint(endpoint: string): string {
  const port = Number(/^(?:[\w.-]+|\[[\da-f:.]+\]):(\d+)$/i.exec(endpoint)?.[1]);
  if (/^unix:./.test(endpoint) || (port >= 1 && port <= 65_535)) return endpoint;
  throw new TypeError(`the endpoint must be HOST:PORT or unix:PATH, not ${JSON.stringify(endpoint)}`);
}
