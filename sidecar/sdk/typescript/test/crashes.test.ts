// What a replica tells a scripted sidecar when the app's code fails, and when the app hears of it.

import assert from "node:assert/strict";
import { test, type TestContext } from "node:test";
import { setImmediate } from "node:timers/promises";
import { type AnyStep, apply, attach, setUp } from "./sidecar.js";
import { at, Text } from "./support.js";

const SHOUTED = /position 2: no shouting; fix the app, or take the command out with `frappe skip 2`$/;

/** The SDK's second never passes in a test that calls this, however slow the machine is. */
function stopTheClock(t: TestContext): void {
  t.mock.timers.enable({ apis: ["setTimeout"] });
}

async function isPending(promise: Promise<unknown>): Promise<boolean> {
  const settled = promise.then(
    () => false,
    () => false,
  );
  return Promise.race([settled, setImmediate(true)]);
}

test("the app hears of a crash after the sidecar, and nobody reads the state meanwhile", async (t) => {
  const app = new Text();
  const { replica, stream, send, next } = await setUp(t, app);
  stopTheClock(t);
  send(apply(1, ["a", "!", "b"]));
  send(apply(4, ["c"]));
  assert.deepEqual((await next((request) => request.crash)).crash, { position: 2n, message: "no shouting" });
  const reads = [replica.readLocal(String), replica.readAfter(at(1), String), replica.read(String)];
  const closed = replica.close();
  assert.ok(await isPending(Promise.race([replica.stopped(), closed, ...reads])));
  assert.equal(replica.isReady(), false);

  send({ $case: "readReady", value: { through: 1n } });
  stream.end();
  await Promise.all(reads.map((read) => assert.rejects(read, SHOUTED)));
  assert.match((await replica.stopped()).message, SHOUTED);
  assert.equal(app.text, "a!");
});

test("a crash before the start has returned is reported too", async (t) => {
  const { starting, stream, send, next } = await attach(t);
  stopTheClock(t);
  send(apply(1, ["a", "!"]), { $case: "ready", value: {} });
  assert.equal((await next((request) => request.crash)).crash?.position, 2n);
  assert.ok(await isPending(starting));
  stream.end();
  await assert.rejects(starting, SHOUTED);
});

test("a sidecar that does not end the stream is given a second", async (t) => {
  const { replica, send, next } = await setUp(t);
  stopTheClock(t);
  send(apply(1, ["a", "!"]));
  await next((request) => request.crash);
  t.mock.timers.tick(1000);
  assert.match((await replica.stopped()).message, SHOUTED);
});

test("a crash in a tick or a migration names it, and proposes no skip", async (t) => {
  const fail = () => assert.fail("x".repeat(300));
  const place = { cursor: at(1), timestampMicros: 1n, version: 2n };
  const steps: [AnyStep, string][] = [
    [{ $case: "tick", value: { ...place, speculative: false } }, "tick"],
    [{ $case: "migrate", value: { ...place, previous: 1n } }, "migration to version 2"],
  ];
  for (const [step, name] of steps) {
    const app = Object.assign(new Text(), { nextDeadline: () => 1, tick: fail, migrations: { 2: fail } });
    const { replica, stream, send, next } = await setUp(t, app, { version: 2 });
    send(step);
    assert.deepEqual((await next((request) => request.crash)).crash, {
      position: 1n,
      message: "x".repeat(256),
    });
    stream.end();
    assert.match((await replica.stopped()).message, new RegExp(`${name} failed at position 1: x{300}$`));
  }
});

test("a crash at a speculative command is not reported, and proposes no skip", async (t) => {
  const { replica, send, next, received } = await setUp(t, new Text(), { speculative: true });
  send(apply(1, ["!"], [], { speculative: true }));
  assert.match((await replica.stopped()).message, /position 1: no shouting; the command was speculative$/);
  await next((request) => request.detach);
  assert.ok(!received.some((request) => request.crash));
});
