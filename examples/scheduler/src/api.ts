// The scheduler's HTTP API. Every member takes every request.

import { setMaxListeners } from "node:events";
import { FrappeError } from "frappe-sdk";
import { type Context, Hono } from "hono";
import { bodyLimit } from "hono/body-limit";
import { HTTPException } from "hono/http-exception";
import type { z } from "zod";
import { bodies, name, spec } from "./commands.js";
import type { Job } from "./jobs.js";
import type { Member } from "./member.js";
import type { Origins } from "./origins.js";
import type { Reply } from "./scheduler.js";
import type { Webhooks } from "./webhooks.js";

const MAX_BODY_BYTES = 64 << 10;

/** `stopping` sends the workers that wait for a job away, so that the process can end. */
export function api(member: Member, webhooks: Webhooks, origins: Origins, stopping: AbortSignal): Hono {
  const { replica } = member;
  const app = new Hono();
  setMaxListeners(0, stopping);

  const onError = (c: Context) => c.json({ error: `a body may have ${MAX_BODY_BYTES} bytes` }, 413);
  app.use(bodyLimit({ maxSize: MAX_BODY_BYTES, onError }));

  app.put("/jobs/:id", async (c) => {
    const wanted = await body(c, spec);
    const refusal = wanted.webhook && origins.refusal(wanted.webhook);
    if (refusal) return c.json({ error: refusal }, 403);
    return respond(c, await member.execute({ op: "submit", id: param(c, "id"), spec: wanted }));
  });

  app.get("/jobs/:id", async (c) => {
    const id = param(c, "id");
    const job = await replica.read(({ jobs }) => jobs.get(id));
    return respond(c, job ? { status: 200, job } : { status: 404, error: `there is no job ${id}` });
  });

  app.delete("/jobs/:id", async (c) =>
    respond(c, await member.execute({ op: "cancel", id: param(c, "id") })),
  );

  app.post("/queues/:queue/take", async (c) => {
    const queue = param(c, "queue");
    const { worker, leaseMs, waitMs } = await body(c, bodies.take);
    const reply = await within(waitMs, [c.req.raw.signal, stopping], (signal) =>
      member.take(queue, worker, leaseMs, signal),
    );
    // Only this answer shows the lease, since whoever knows it can report on the job.
    return "job" in reply
      ? c.json({ ...view(reply.job), lease: reply.job.holder?.lease })
      : respond(c, reply);
  });

  app.post("/jobs/:id/heartbeat", async (c) => {
    const report = await body(c, bodies.heartbeat);
    return respond(c, await member.execute({ op: "heartbeat", id: param(c, "id"), ...report }));
  });

  app.post("/jobs/:id/complete", async (c) => {
    const report = await body(c, bodies.complete);
    return respond(c, await member.execute({ op: "complete", id: param(c, "id"), ...report }));
  });

  app.post("/jobs/:id/fail", async (c) => {
    const report = await body(c, bodies.fail);
    return respond(c, await member.execute({ op: "fail", id: param(c, "id"), ...report }));
  });

  app.get("/member", async (c) => {
    if (!replica.isReady()) return c.json({ error: "catching up" }, 503);
    const state = await replica.readLocal((scheduler) => ({
      position: Number(replica.cursor().position),
      hash: scheduler.stateHash(),
    }));
    return c.json({ ...state, deliversWebhooks: webhooks.active });
  });

  app.notFound((c) => c.json({ error: `there is no ${c.req.method} ${c.req.path}` }, 404));

  app.onError((error, c) => {
    if (error instanceof HTTPException) return c.json({ error: error.message }, error.status);
    if (error instanceof FrappeError)
      return c.json({ error: `${error.message}; send the request again` }, 503);
    console.error(error);
    return c.json({ error: "internal error" }, 500);
  });
  return app;
}

function respond(c: Context, reply: Reply): Response {
  if (reply.status === 204) return c.body(null, 204);
  return c.json("job" in reply ? view(reply.job) : { error: reply.error }, reply.status);
}

function view({ id, spec, state, time, attempts, holder, result, error }: Job) {
  const date = new Date(time / 1000).toISOString();
  return {
    id,
    ...spec,
    state,
    attempts,
    ...(state === "delayed" && { dueAt: date }),
    ...(state === "running" && { worker: holder?.worker, leaseExpiresAt: date }),
    result,
    error,
  };
}

function param(c: Context, key: string): string {
  return check(name, c.req.param(key), key);
}

async function body<T>(c: Context, schema: z.ZodType<T>): Promise<T> {
  const json: unknown = await c.req.json().catch(() => {
    throw new HTTPException(400, { message: "the body must be JSON" });
  });
  return check(schema, json, "body");
}

function check<T>(schema: z.ZodType<T>, value: unknown, what: string): T {
  const parsed = schema.safeParse(value);
  if (parsed.success) return parsed.data;
  const faults = parsed.error.issues.map(({ path, message }) => `${path.join(".") || what}: ${message}`);
  throw new HTTPException(400, { message: faults.join("; ") });
}

/** Runs `task` with a signal that is aborted after `millis`, or with any of `signals`. */
async function within<T>(millis: number, signals: AbortSignal[], task: (signal: AbortSignal) => Promise<T>) {
  // AbortSignal.any would do, but on Node.js 20 it leaks memory for as long as its sources live.
  const controller = new AbortController();
  const abort = () => controller.abort();
  const timer = setTimeout(abort, millis);
  for (const signal of signals) signal.addEventListener("abort", abort);
  if (millis === 0 || signals.some((signal) => signal.aborted)) abort();
  try {
    return await task(controller.signal);
  } finally {
    clearTimeout(timer);
    for (const signal of signals) signal.removeEventListener("abort", abort);
  }
}
