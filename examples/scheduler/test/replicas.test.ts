// The state machine in the SDK's test kit, which fails if its replicas ever differ.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { TestGroup } from "frappe-sdk/testing";
import { RETENTION_MS, Scheduler } from "../src/scheduler.js";

async function start() {
  const group = await TestGroup.start(() => new Scheduler());
  const send = (command: object) => group.execute(JSON.stringify(command));
  const states = () => group.read(({ jobs }) => jobs.all().map(({ state }) => state));
  return { group, send, states };
}

test("a job is delayed, loses its worker, succeeds and is forgotten, alike on every replica", async () => {
  const { group, send, states } = await start();
  const take = (lease: string) => send({ op: "take", queue: "mail", worker: "ann", leaseMs: 500, lease });
  await send({ op: "submit", id: "a", spec: { queue: "mail", payload: "é\u2028", delayMs: 100 } });
  assert.equal((await take("early")).status, 204);
  await group.advance(100);
  assert.equal((await take("first")).status, 200);
  await group.advance(500);
  assert.deepEqual(await states(), ["delayed"]);
  await group.advance(1000);
  await take("second");
  assert.equal((await send({ op: "complete", id: "a", lease: "first" })).status, 409);
  await send({ op: "complete", id: "a", lease: "second", result: { sent: true } });
  assert.deepEqual(await states(), ["succeeded"]);
  await group.advance(RETENTION_MS);
  assert.deepEqual(await states(), []);
});

test("the replicas agree through a long mix of all commands", async () => {
  const { group, send, states } = await start();
  const seen = new Set<string>();
  for (let step = 0; step < 400; step++) {
    // The same choices in every run.
    const [kind = 0, job = 0, pause = 0] = createHash("sha256").update(String(step)).digest();
    const [id, lease, error] = [`job-${job % 12}`, "lease", "busy"];
    const target = job % 4 === 0 ? { webhook: "http://127.0.0.1/hook" } : { queue: "mail" };
    const commands = [
      {
        op: "submit",
        id,
        spec: { ...target, payload: { 9: step, 3: [job] }, delayMs: pause, maxAttempts: 2 },
      },
      { op: "take", queue: "mail", worker: "ann", leaseMs: 2000, lease },
      { op: "heartbeat", id, lease },
      { op: "complete", id, lease, result: step },
      { op: "fail", id, lease, error },
      { op: "delivered", id, attempt: 1 + (pause % 2), error },
      { op: "cancel", id: `job-${job % 3}` },
    ];
    assert.notEqual((await send(commands[kind % commands.length] ?? {})).status, 400);
    await group.advance(step % 100 === 99 ? RETENTION_MS : pause);
    for (const state of await states()) seen.add(state);
  }
  assert.deepEqual([...seen].sort(), ["cancelled", "delayed", "failed", "ready", "running", "succeeded"]);
});
