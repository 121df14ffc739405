// A replica against a scripted sidecar, for what the conformance suite cannot make its app do.

import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { test } from "node:test";
import { type Entry, Replica } from "../src/index.js";
import { type AnyStep, apply, setUp } from "./sidecar.js";
import { at, EPOCH, freeze, Text } from "./support.js";

test("the commands of one turn share a request, and no 64-bit value is rounded", async (t) => {
  const { replica, send, next } = await setUp(t);
  const results = Promise.all([replica.execute("a"), replica.execute("b")]);
  assert.equal((await next((request) => request.proposals.length)).proposals.length, 2);
  send(apply(1, ["a", "x", "b"], [1n, 0n, 2n]), { $case: "done", value: { through: 2n } });
  assert.deepEqual(await results, ["a", "axb"]);
  assert.deepEqual(replica.cursor(), at(3));
  send({ $case: "report", value: { id: EPOCH, withHash: false } });
  assert.deepEqual((await next((request) => request.progress?.report === EPOCH)).progress?.committed, at(3));
});

test("a read that waits is asked for again after a rollback", async (t) => {
  const { replica, send, next } = await setUp(t);
  const read = replica.read(({ text }) => text);
  await next((request) => request.read);
  send({ $case: "rollback", value: {} });
  assert.equal((await next((request) => request.follow)).read, 1n);
  send(apply(1, ["a"]), { $case: "readReady", value: { through: 1n } }, apply(2, ["b"]));
  assert.equal(await read, "a");
});

test("an error in apply stops the replica, names the position, and nobody reads the state", async (t) => {
  const { replica, send, next } = await setUp(t);
  const failure = { code: "stopped", message: /the app's apply failed at position 2: no shouting/ };
  const readAtOnce = replica.execute("a").then(() => replica.readLocal(({ text }) => text));
  const waiting = [readAtOnce, replica.execute("!"), replica.read(({ text }) => text)];
  await next((request) => request.read);
  const done: AnyStep = { $case: "done", value: { through: 1n } };
  send(apply(1, ["a"], [1n]), done, apply(2, ["!"], [2n]), { $case: "readReady", value: { through: 1n } });
  const [read] = await Promise.allSettled(waiting);
  assert.ok(read?.status === "rejected" || read?.value === "a");
  for (const call of waiting.slice(1)) await assert.rejects(call, failure);
  await assert.rejects(replica.readLocal(String), failure);
  await assert.rejects(replica.execute("b"), { ...failure, outcome: "not_committed" });
  assert.equal(replica.isReady(), false);
  assert.match((await replica.stopped()).message, failure.message);
});

test("an error in a query or in snapshot leaves the replica running", async (t) => {
  const app = Object.assign(new Text(), { snapshot: () => assert.fail("the disk is gone") });
  const warnings: string[] = [];
  const { replica, send } = await setUp(t, app, { onWarning: (message) => warnings.push(message) });
  await assert.rejects(
    replica.readLocal(() => assert.fail("a bad query")),
    /a bad query/,
  );
  send({ $case: "save", value: {} }, apply(1, ["a"]));
  assert.equal(await replica.readAfter(at(1), ({ text }) => text), "a");
  assert.deepEqual(warnings, ["a snapshot was not saved: the disk is gone"]);
});

test("the sidecar hears of progress in the middle of a slow response", async (t) => {
  class Slow extends Text {
    override apply(entry: Entry): string {
      freeze(30);
      return super.apply(entry);
    }
  }
  const { replica, send, next } = await setUp(t, new Slow());
  send(apply(1, Array<string>(1000).fill("a")));
  await next((request) => request.progress?.committed?.position);
  assert.ok(replica.cursor().position < 1000n);
});

test("close gives a lease back only after its task has ended", async (t) => {
  for (const taskEnds of [true, false]) {
    const { replica, send, next, received } = await setUp(t);
    const task = new EventEmitter();
    const held = replica.withLease("cron", async ({ signal }) => {
      task.emit("began");
      await (taskEnds ? once(signal, "abort") : once(task, "end"));
    });
    const lost = assert.rejects(held, { code: "stopped" });
    const { clockMillis } = await next((request) => request.claims.length);
    const token = { epoch: EPOCH, number: 1n };
    send({ $case: "granted", value: { claim: 1n, token, untilMillis: clockMillis + 60_000n } });
    await once(task, "began");
    await replica.close();
    const gaveBack = received.some((request) => request.detach || request.releases.length > 0);
    assert.equal(gaveBack, taskEnds);
    task.emit("end");
    await lost;
  }
});

test("a signal ends the wait for a sidecar that is not there", async () => {
  const caller = new AbortController();
  const endpoint = `unix:${new URL("no-sidecar", import.meta.url).pathname}`;
  const starting = Replica.start(new Text(), { endpoint, signal: caller.signal });
  caller.abort();
  await assert.rejects(starting, { code: "aborted" });
});
