// The records in a test group's log, and how a failure names them.

import { isUtf8 } from "node:buffer";
import { inspect } from "node:util";
import type { Cursor } from "../app.js";

export type Event =
  | { readonly kind: "command"; readonly command: Buffer }
  | { readonly kind: "tick" }
  | { readonly kind: "migration"; readonly previous: number };

export type Step = Event & {
  readonly cursor: Cursor;
  readonly timestampMicros: number;
  readonly version: number;
};

const SHOWN_BYTES = 200;

/** The oldest version that an app must know to carry out the step. */
export function versionNeeded(step: Step): number {
  return step.kind === "migration" ? step.previous : step.version;
}

export function placeOf(step: Step | undefined): string {
  if (!step) return "position 0 (the empty state)";
  const what =
    step.kind === "command"
      ? `the command ${quote(step.command)}`
      : step.kind === "tick"
        ? `the tick at ${new Date(step.timestampMicros / 1000).toISOString()}`
        : `the migration from version ${step.previous} to ${step.version}`;
  return `position ${step.cursor.position} (${what})`;
}

/** Shows some of the bytes: as text if they are UTF-8, and otherwise in hexadecimal. */
export function quote(bytes: Buffer, start = 0): string {
  const shown = bytes.subarray(start, start + SHOWN_BYTES);
  const text = isUtf8(bytes)
    ? inspect(shown.toString(), { breakLength: Infinity })
    : `0x${shown.toString("hex")}`;
  return `${start > 0 ? "…" : ""}${text}${start + SHOWN_BYTES < bytes.length ? "…" : ""}`;
}
