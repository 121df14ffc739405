// The scheduler as its users meet it: three real members, HTTP, and a receiver of webhooks on loopback.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer, type IncomingHttpHeaders } from "node:http";
import type { AddressInfo } from "node:net";
import { text } from "node:stream/consumers";
import { after, before, test } from "node:test";
import { call, eventually, Group, type Member } from "./group.js";

/** A request for /503,hang,200 gets those answers in turn. */
const received: { headers: IncomingHttpHeaders; path: string; body: string }[] = [];
const receiver = createServer((request, response) => {
  void text(request).then((body) => {
    const path = request.url ?? "";
    const answer = path.slice(1).split(",")[received.filter((earlier) => earlier.path === path).length];
    received.push({ headers: request.headers, path, body });
    if (answer !== "hang") response.writeHead(Number(answer) || 200, { location: "/moved" }).end();
  });
});
const deliveriesOf = (id: string) => received.filter(({ headers }) => headers["idempotency-key"] === id);
const port = () => (receiver.address() as AddressInfo).port;
const origin = () => `http://127.0.0.1:${port()}`;
const group = new Group();

before(async () => {
  await once(receiver.listen(0, "127.0.0.1"), "listening");
  await group.start(origin());
});

after(async () => {
  await group.stop();
  receiver.close().closeAllConnections();
  group.remove();
});

function reaches(member: Member, id: string, state: string) {
  return eventually(`${id} is ${state}`, async () => {
    const job = await call(member, "GET", `/jobs/${id}`);
    return job.state === state ? job : undefined;
  });
}

function deliverer(members: Member[]): Promise<Member> {
  return eventually("one member delivers webhooks", async () => {
    const answers = await Promise.all(members.map((member) => call(member, "GET", "/member")));
    const holders = members.filter((_, index) => answers[index]?.deliversWebhooks);
    return holders.length === 1 ? holders[0] : undefined;
  });
}

async function position(member: Member): Promise<number> {
  // The linearizable read brings the member up to date.
  await call(member, "GET", "/jobs/none");
  return (await call(member, "GET", "/member")).position as number;
}

function kill({ appPid }: Member, signal: NodeJS.Signals): void {
  assert.ok(appPid);
  process.kill(appPid, signal);
}

test("a delayed job costs one tick, and goes to a waiting worker no sooner than it is due", async () => {
  const [a, b, c] = await group.members();
  const idle = [a, b, c].map((member) =>
    call(member, "POST", "/queues/idle/take", { worker: "w", waitMs: 300 }),
  );
  const began = await position(a);
  assert.deepEqual(await Promise.all(idle), Array(3).fill({ status: 204 }));

  const workers = [1, 2, 3].map(() => call(b, "POST", "/queues/mail/take", { worker: "w", waitMs: 60_000 }));
  const submitted = performance.now();
  const job = { queue: "mail", payload: { to: "ann" }, delayMs: 500 };
  assert.equal((await call(a, "PUT", "/jobs/welcome", job)).state, "delayed");
  const { lease, payload } = await Promise.race(workers);
  assert.ok(performance.now() - submitted >= 490);
  assert.deepEqual(payload, job.payload);
  assert.equal((await call(c, "GET", "/jobs/welcome")).lease, undefined);
  assert.equal((await call(c, "POST", "/jobs/welcome/complete", { lease, result: "sent" })).status, 200);
  assert.equal((await call(a, "GET", "/jobs/welcome")).result, "sent");
  // These are the submission, the tick, one take and the completion.
  assert.equal((await position(a)) - began, 4);

  for (const id of ["second", "third"]) await call(c, "PUT", `/jobs/${id}`, { queue: "mail" });
  assert.deepEqual((await Promise.all(workers)).map(({ id }) => id).sort(), ["second", "third", "welcome"]);
});

test("a silent worker loses its job to another, and is refused afterwards", async () => {
  const [a, b, c] = await group.members();
  await call(a, "PUT", "/jobs/report", { queue: "print", backoffMs: 10, maxAttempts: 2 });
  const first = await call(a, "POST", "/queues/print/take", { worker: "silent", leaseMs: 200 });
  const second = await call(b, "POST", "/queues/print/take", { worker: "busy", waitMs: 60_000 });
  assert.deepEqual([second.attempts, second.error], [2, "the lease of silent expired"]);
  assert.equal((await call(c, "POST", "/jobs/report/complete", { lease: first.lease })).status, 409);
  const renewed = await call(c, "POST", "/jobs/report/heartbeat", { lease: second.lease });
  assert.ok(String(renewed.leaseExpiresAt) > String(second.leaseExpiresAt));
  assert.equal(
    (await call(c, "POST", "/jobs/report/fail", { lease: second.lease, error: "jam" })).state,
    "failed",
  );
});

test("webhooks are delivered once each, and retried after an error or a redirect", async () => {
  const [a, b] = await group.members();
  const ids = Array.from({ length: 40 }, (_, index) => `hook-${index}`);
  await Promise.all(
    ids.map((id) => call(a, "PUT", `/jobs/${id}`, { webhook: origin(), payload: id, delayMs: 50 })),
  );
  await call(a, "PUT", "/jobs/flaky", { webhook: `${origin()}/503,307,200`, backoffMs: 50 });
  for (const id of [...ids, "flaky"]) await reaches(b, id, "succeeded");
  for (const id of ids)
    assert.deepEqual(
      deliveriesOf(id).map(({ body }) => body),
      [`"${id}"`],
    );
  assert.deepEqual(
    deliveriesOf("flaky").map(({ headers }) => headers["scheduler-attempt"]),
    ["1", "2", "3"],
  );
  assert.ok(!received.some(({ path }) => path === "/moved"));
});

for (const signal of ["SIGKILL", "SIGTERM"] as const) {
  test(`after ${signal} to the deliverer, its open delivery is repeated with a higher token`, async () => {
    const members = await group.members();
    const holder = await deliverer(members);
    await call(holder, "PUT", `/jobs/${signal}`, { webhook: `${origin()}/hang,200,${signal}` });
    await eventually("the delivery is open", () => deliveriesOf(signal).length > 0);
    kill(holder, signal);
    const other = members.find((member) => member !== holder) ?? holder;
    assert.equal((await reaches(other, signal, "succeeded")).attempts, 1);
    const tokens = deliveriesOf(signal).map(({ headers }) => String(headers["scheduler-fencing-token"]));
    const [first, second, ...more] = tokens.map((token) => Number(token.split(".")[1]));
    assert.ok(
      first !== undefined && second !== undefined && first < second && more.length === 0,
      tokens.join(),
    );
  });
}

test("a bad request is told what is wrong, and writes nothing", async () => {
  const [a] = await group.members();
  const began = await position(a);
  const refusals: [string, string, object | string | undefined, number, RegExp][] = [
    ["PUT", "/jobs/a", "{", 400, /must be JSON/],
    ["PUT", "/jobs/a", {}, 400, /name a queue or a webhook/],
    ["PUT", "/jobs/a", { queue: "q", delayMs: -1 }, 400, /^delayMs: /],
    ["PUT", "/jobs/a", { queue: "q", delay: 1 }, 400, /"delay"/],
    ["PUT", "/jobs/a%20b", { queue: "q" }, 400, /^id: /],
    ["PUT", "/jobs/a", { webhook: "nonsense" }, 400, /^webhook: /],
    // This is the test's own receiver, under a scheme that is not listed.
    ["PUT", "/jobs/a", { webhook: `https://127.0.0.1:${port()}` }, 403, /WEBHOOK_ORIGINS/],
    ["POST", "/queues/q/take", {}, 400, /^worker: /],
    ["GET", "/jobs/a", undefined, 404, /no job a/],
    ["GET", "/", undefined, 404, /no GET/],
    ["PUT", "/jobs/a", { queue: "q", payload: "x".repeat(65_536) }, 413, /65536 bytes/],
  ];
  for (const [method, path, body, status, message] of refusals) {
    const answer = await call(a, method, path, body);
    assert.equal(answer.status, status, `${method} ${path}: ${String(answer.error)}`);
    assert.match(String(answer.error), message);
  }
  assert.equal(await position(a), began);
});

test("jobs and their timers outlive a restart of the whole group, and all members agree", async () => {
  const [a] = await group.members();
  for (let index = 0; index < 20; index++) {
    await call(a, "PUT", `/jobs/large-${index}`, { queue: "bulk", payload: "x".repeat(50_000) });
  }
  await call(a, "PUT", "/jobs/later", { queue: "later", delayMs: 3000 });
  await group.stop();
  await group.start(origin());

  const members = await group.members();
  await reaches(members[1], "later", "ready");
  assert.equal((await call(members[2], "POST", "/queues/bulk/take", { worker: "w" })).id, "large-0");
  await eventually("all members have one hash", async () => {
    const answers = await Promise.all(members.map((member) => call(member, "GET", "/member")));
    return new Set(answers.map(({ hash }) => hash)).size === 1;
  });
});
