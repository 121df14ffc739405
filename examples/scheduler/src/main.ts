// Starts one member of the job scheduler, and stops it cleanly.
// Its settings are the variables HOST (127.0.0.1), PORT (8080) and WEBHOOK_ORIGINS (none).

import { once } from "node:events";
import { createServer } from "node:http";
import { setTimeout } from "node:timers/promises";
import { getRequestListener } from "@hono/node-server";
import { api } from "./api.js";
import { Member } from "./member.js";
import { Origins } from "./origins.js";
import { Webhooks } from "./webhooks.js";

/** How long the requests in hand get to finish: well inside Kubernetes' default grace period. */
const STOP_MS = 10_000;

async function serve({ HOST = "127.0.0.1", PORT = "8080", WEBHOOK_ORIGINS = "" }, stop: AbortController) {
  if (!/^\d+$/.test(PORT) || Number(PORT) > 65_535) throw new Error(`PORT must be a port, not "${PORT}"`);
  const origins = new Origins(WEBHOOK_ORIGINS);
  const stopRequested = once(stop.signal, "abort");
  const member = await Member.start(stop.signal);
  try {
    const webhooks = new Webhooks(member, origins);
    const listener = getRequestListener(api(member, webhooks, origins, stop.signal).fetch);
    const server = createServer((request, response) => {
      // A connection that is kept alive would hold up the stop.
      response.once("finish", () => stop.signal.aborted && request.socket.end());
      void listener(request, response);
    });
    await once(server.listen({ port: Number(PORT), host: HOST || undefined }), "listening");
    console.log(`caught up; serving on ${HOST}:${PORT}`);
    const delivering = webhooks.run(stop.signal);

    const ended = await Promise.race([member.replica.stopped(), stopRequested]);
    if (ended instanceof Error) throw ended;
    const finished = Promise.all([delivering, once(server.close(), "close")]);
    await Promise.race([finished, setTimeout(STOP_MS)]);
  } finally {
    await member.replica.close();
  }
}

const stop = new AbortController();
for (const signal of ["SIGTERM", "SIGINT"]) process.once(signal, () => stop.abort());
try {
  await serve(process.env, stop);
} catch (error) {
  if (!stop.signal.aborted) {
    console.error(`scheduler: ${(error as Error).message}`);
    process.exit(1);
  }
}
process.exit(0);
