// The state machine alone, on a log whose time the test sets.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Snapshot } from "frappe-sdk";
import { MAX_BACKOFF_MS, RETENTION_MS, Scheduler } from "../src/scheduler.js";

class Log {
  readonly scheduler = new Scheduler();
  nowMs = 0;
  #position = 0n;

  send(command: object | string) {
    const text = typeof command === "string" ? command : JSON.stringify(command);
    return this.scheduler.apply({ ...this.next(), command: Buffer.from(text) });
  }

  submit(id: string, spec: object = {}) {
    return this.send({ op: "submit", id, spec: { queue: "mail", ...spec } }).status;
  }

  take(lease = "lease", queue = "mail") {
    const reply = this.send({ op: "take", queue, worker: "ann", leaseMs: 500, lease });
    return "job" in reply ? reply.job.id : undefined;
  }

  report(op: string, fields: object = {}) {
    return this.send({ op, id: "a", lease: "lease", ...fields }).status;
  }

  /** Goes on to the next deadline, and says how many milliseconds that took. */
  tick(): number {
    const waited = (this.scheduler.nextDeadline() ?? NaN) / 1000 - this.nowMs;
    this.nowMs += waited;
    this.scheduler.tick(this.next());
    return waited;
  }

  get job() {
    return this.scheduler.jobs.get("a");
  }

  next() {
    const cursor = { epoch: 1n, position: ++this.#position, branch: 0n };
    return { cursor, timestampMicros: this.nowMs * 1000, speculative: false, version: 1 };
  }
}

test("jobs are taken from their own queue, once each, in the order in which they became due", () => {
  const log = new Log();
  log.submit("late", { delayMs: 200 });
  log.submit("soon", { delayMs: 100 });
  log.submit("z");
  log.submit("y");
  log.submit("other", { queue: "print" });
  assert.equal(log.tick(), 100);
  assert.deepEqual([log.take(), log.take(), log.take(), log.take()], ["z", "y", "soon", undefined]);
  assert.equal(log.tick(), 100);
  assert.deepEqual([log.take(), log.take("lease", "print")], ["late", "other"]);
});

test("a ready job sets no deadline, so it costs no tick", () => {
  const log = new Log();
  log.submit("a");
  assert.equal(log.scheduler.nextDeadline(), undefined);
});

test("a repeated submission changes nothing, until the finished job is forgotten", () => {
  const log = new Log();
  assert.deepEqual([log.submit("a"), log.submit("a"), log.submit("a", { payload: 1 })], [201, 200, 409]);
  log.take();
  log.report("complete");
  assert.deepEqual([log.submit("a"), log.take()], [200, undefined]);
  assert.equal(log.tick(), RETENTION_MS);
  assert.equal(log.scheduler.stateHash(), new Scheduler().stateHash());
  assert.equal(log.submit("a"), 201);
});

test("the backoff doubles up to its bound, and the last failure is final", () => {
  const log = new Log();
  log.submit("a", { maxAttempts: 5, backoffMs: 600_000 });
  const waits = [1, 2, 3, 4].map(() => {
    log.take();
    log.report("fail", { error: "busy" });
    return log.tick();
  });
  assert.deepEqual(waits, [600_000, 1_200_000, 2_400_000, MAX_BACKOFF_MS]);
  log.take();
  log.report("fail", { error: "gone" });
  assert.deepEqual([log.job?.state, log.job?.attempts, log.job?.error], ["failed", 5, "gone"]);
});

test("a heartbeat extends a lease, and a worker whose lease has expired is refused", () => {
  const log = new Log();
  log.submit("a", { backoffMs: 0 });
  log.take();
  log.nowMs += 400;
  assert.equal(log.report("heartbeat"), 200);
  assert.equal(log.tick(), 500);
  assert.deepEqual([log.job?.state, log.job?.error], ["ready", "the lease of ann expired"]);
  assert.equal(log.report("fail", { error: "late" }), 409);
  log.take("second");
  assert.deepEqual([log.report("heartbeat"), log.report("complete")], [409, 409]);
  assert.equal(log.report("complete", { lease: "second" }), 200);
});

test("a repeated report gets the same answer, and a contrary one is refused", () => {
  const log = new Log();
  log.submit("a");
  log.take();
  const failure = { error: "busy" };
  assert.deepEqual(
    [log.report("fail", failure), log.report("fail", failure), log.report("complete")],
    [200, 200, 409],
  );
  assert.equal(log.tick(), 1000);
  log.take();
  assert.deepEqual(
    [log.report("complete", { result: 1 }), log.report("complete", { result: 2 })],
    [200, 200],
  );
  assert.deepEqual([log.report("fail", failure), log.report("cancel"), log.job?.result], [409, 409, 1]);
});

test("a cancelled job is not run, and its worker learns of it", () => {
  const log = new Log();
  log.submit("a");
  log.submit("b");
  log.take();
  assert.deepEqual(
    [log.report("cancel"), log.report("cancel"), log.report("cancel", { id: "b" })],
    [200, 200, 200],
  );
  assert.deepEqual(
    [log.report("heartbeat"), log.take(), log.report("cancel", { id: "c" })],
    [409, undefined, 404],
  );
});

test("each delivery of a webhook counts once, however many members report it", () => {
  const log = new Log();
  log.submit("a", { queue: null, webhook: "http://127.0.0.1/hook", backoffMs: 0 });
  const delivered = (attempt: number, error: string | null) => log.report("delivered", { attempt, error });
  assert.deepEqual([delivered(1, "500"), delivered(1, "500"), delivered(2, null)], [200, 409, 200]);
  assert.deepEqual([log.job?.state, log.job?.attempts], ["succeeded", 2]);
});

test("a malformed command is answered and changes nothing", () => {
  const log = new Log();
  const deep = `{"op":"submit","id":"a","spec":{"queue":"q","payload":${"[".repeat(1e5)}${"]".repeat(1e5)}}}`;
  for (const command of ["", "null", '{"op":"launch"}', '{"op":"submit","id":"a","spec":{}}', deep]) {
    assert.equal(log.send(command).status, 400);
  }
  assert.deepEqual(log.scheduler.jobs.all(), []);
});

test("a snapshot holds the state of its moment, in whatever pieces it comes back", async () => {
  const log = new Log();
  log.submit("a", { payload: "é\n\u2028" });
  log.submit("b");
  log.submit("c", { delayMs: 100 });
  log.take();
  const [frozen, hash, jobs] = [
    log.scheduler.snapshot(),
    log.scheduler.stateHash(),
    log.scheduler.jobs.all(),
  ];
  log.report("complete");
  assert.notEqual(log.scheduler.stateHash(), hash);

  const bytes = [...Buffer.from([...frozen].join(""))].map((byte) => Buffer.of(byte));
  await log.scheduler.restore(new Snapshot(log.next().cursor, bytes));
  assert.deepEqual([log.scheduler.stateHash(), log.scheduler.jobs.all()], [hash, jobs]);
  assert.deepEqual([log.tick(), log.take(), log.take()], [100, "b", "c"]);
  await log.scheduler.restore(undefined);
  assert.deepEqual(log.scheduler.jobs.all(), []);
});
