// The commands in the scheduler's log, and the bodies of the requests that they are made from.

import { z } from "zod";

const SECOND_MS = 1000;
const HOUR_MS = 3600 * SECOND_MS;
const YEAR_MS = 366 * 24 * HOUR_MS;

/** Code that walks a deeper value could overflow the stack of every member. */
const MAX_DEPTH = 32;

function isShallow(value: unknown, depth = MAX_DEPTH): boolean {
  if (typeof value !== "object" || value === null) return true;
  return depth > 0 && Object.values(value).every((inner) => isShallow(inner, depth - 1));
}

const json = z
  .unknown()
  .refine((value) => isShallow(value), `it may be nested ${MAX_DEPTH} deep`)
  .default(null);

const millis = (lowest: number, highest: number) => z.int().min(lowest).max(highest);

export const name = z.string().regex(/^[\w.:-]{1,128}$/, "use 1 to 128 letters, digits or any of _ . : -");

/** What a client asks for. A job goes either to the workers of a queue or to a webhook. */
export const spec = z
  .strictObject({
    queue: name.nullable().default(null),
    webhook: z
      .url({ protocol: /^https?$/ })
      .nullable()
      .default(null),
    payload: json,
    delayMs: millis(0, YEAR_MS).default(0),
    maxAttempts: z.int().min(1).max(100).default(5),
    backoffMs: millis(0, HOUR_MS).default(SECOND_MS),
  })
  .refine(({ queue, webhook }) => (queue === null) !== (webhook === null), "name a queue or a webhook");

const lease = z.string().min(1).max(64);
const leaseMs = millis(100, HOUR_MS).default(30 * SECOND_MS);
const error = z.string().max(4096);

export const bodies = {
  take: z.strictObject({ worker: name, leaseMs, waitMs: millis(0, 60 * SECOND_MS).default(0) }),
  heartbeat: z.strictObject({ lease }),
  complete: z.strictObject({ lease, result: json }),
  fail: z.strictObject({ lease, error }),
};

export const command = z.discriminatedUnion("op", [
  z.object({ op: z.literal("submit"), id: name, spec }),
  z.object({ op: z.literal("cancel"), id: name }),
  z.object({ op: z.literal("take"), queue: name, worker: name, leaseMs, lease }),
  bodies.heartbeat.extend({ op: z.literal("heartbeat"), id: name }),
  bodies.complete.extend({ op: z.literal("complete"), id: name }),
  bodies.fail.extend({ op: z.literal("fail"), id: name }),
  z.object({ op: z.literal("delivered"), id: name, attempt: z.int(), error: error.nullable() }),
]);

export type Spec = z.infer<typeof spec>;
export type Command = z.infer<typeof command>;
