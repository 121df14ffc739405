// Why a call failed, and what became of its command.

import { inspect } from "node:util";
import type { ServiceError } from "@grpc/grpc-js";
import { type Failure, outcomeFromJSON, type Reason, reasonFromJSON } from "./generated/log.js";

export type Outcome = "unknown" | "not_committed" | "committed";

export type ErrorCode =
  /** The request was refused or could not be served, and `reason` says why. */
  | "failed"
  /** The sidecar or a quorum could not be reached in time. */
  | "timeout"
  /** The caller's signal ended the wait. Its reason is the error's `cause`. */
  | "aborted"
  /** A restore, a recovery or the loss of the session cut the command off. */
  | "interrupted"
  /** The command committed, but this member skipped over it by loading a snapshot. */
  | "result_lost"
  /** The lease ran out while its task was running. */
  | "lease_lost"
  /** The replica is closed or cannot go on. */
  | "stopped";

export class FrappeError extends Error {
  override readonly name = "FrappeError";
  /** What became of the command. If it is unknown, send it again only if applying it twice is harmless. */
  readonly outcome: Outcome;
  readonly reason: Reason | undefined;

  constructor(
    readonly code: ErrorCode,
    message: string,
    details: ErrorOptions & { outcome?: Outcome; reason?: Reason | undefined } = {},
  ) {
    super(message, details);
    this.outcome = details.outcome ?? "unknown";
    this.reason = details.reason;
  }
}

export function refused(reason: Reason, message: string): FrappeError {
  return new FrappeError("failed", message, { reason, outcome: "not_committed" });
}

export function stopped(why: string, details?: ErrorOptions & { reason?: Reason | undefined }): FrappeError {
  return new FrappeError("stopped", `the replica has stopped: ${why}`, details);
}

export function aborted(signal: AbortSignal, outcome: Outcome): FrappeError {
  return new FrappeError("aborted", "the caller stopped waiting", { outcome, cause: signal.reason });
}

export function fromFailure({ reason, outcome: name, message }: Failure): FrappeError {
  const outcome =
    name === "OUTCOME_COMMITTED"
      ? "committed"
      : name === "OUTCOME_NOT_COMMITTED"
        ? "not_committed"
        : "unknown";
  const interrupted = reason === "REASON_SESSION_EXPIRED" && outcome === "unknown";
  return new FrappeError(interrupted ? "interrupted" : "failed", message, { reason, outcome });
}

/** Reads the trailers of a failed gRPC call. A broken connection has none. */
export function fromRpc(error: unknown): FrappeError {
  const { metadata, details } = error as Partial<ServiceError>;
  return fromFailure({
    reason: reasonFromJSON(metadata?.get("frappe-reason")[0] ?? "REASON_UNSPECIFIED"),
    outcome: outcomeFromJSON(metadata?.get("frappe-outcome")[0]),
    message: details ?? describe(error),
  });
}

export function describe(error: unknown): string {
  if (error instanceof Error) return error.message;
  return typeof error === "string" ? error : inspect(error);
}
