// When a lease's task begins, and how it learns of the end.

import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { setImmediate, setTimeout } from "node:timers/promises";
import { clockMillis, Leases } from "../src/leases.js";
import { EPOCH, freeze } from "./support.js";

function setUp() {
  const leases = new Leases(() => undefined);
  const grant = (millis: number, number = 7n) =>
    leases.granted({
      claim: 1n,
      token: { epoch: EPOCH, number },
      untilMillis: BigInt(clockMillis() + millis),
    });
  return { leases, grant };
}

test("a task runs with the token of the first grant that is still good, and then releases it", async () => {
  const { leases, grant } = setUp();
  const result = leases.run("cron", ({ token }) => token, {});
  assert.deepEqual(leases.takeUnsent().claims, [{ id: 1n, name: "cron", durationMillis: 10_000 }]);
  grant(-1, 6n);
  grant(60_000);
  assert.deepEqual(await result, { epoch: EPOCH, number: 7n });
  assert.deepEqual(leases.takeUnsent().releases, [1n]);
});

test("without a renewal the lease is lost, and that hides the task's AbortError", async () => {
  const { leases, grant } = setUp();
  const result = leases.run("cron", ({ signal }) => setTimeout(60_000, 0, { signal }), {});
  grant(100);
  await assert.rejects(result, { code: "lease_lost" });
  assert.deepEqual(leases.takeUnsent().releases, [1n]);
});

test("a task that wakes from a pause sees the loss before any timer, despite a late renewal", async () => {
  const { leases, grant } = setUp();
  const seen: boolean[] = [];
  const result = leases.run(
    "cron",
    ({ isHeld, signal }) => {
      freeze(301);
      seen.push(isHeld(), signal.aborted);
      grant(60_000);
      seen.push(isHeld());
    },
    {},
  );
  grant(300);
  await assert.rejects(result, { code: "lease_lost" });
  assert.deepEqual(seen, [false, true, false]);
});

test("a grant with another token means that the lease was lost in between", async () => {
  const { leases, grant } = setUp();
  const result = leases.run("cron", ({ signal }) => once(signal, "abort"), {});
  grant(60_000);
  await setImmediate();
  grant(60_000, 8n);
  await assert.rejects(result, { code: "lease_lost" });
});

test("a task that its caller has aborted keeps the lease until it ends", async () => {
  const { leases, grant } = setUp();
  const caller = new AbortController();
  const result = leases.run(
    "cron",
    ({ isHeld, signal }) => {
      caller.abort();
      return [signal.aborted, isHeld(), leases.takeUnsent().releases];
    },
    { signal: caller.signal },
  );
  grant(60_000);
  assert.deepEqual(await result, [true, true, []]);
});

test("a claim is repeated on a new stream until its caller stops waiting", async () => {
  const { leases } = setUp();
  const caller = new AbortController();
  const result = leases.run("cron", () => assert.fail("it was never granted"), { signal: caller.signal });
  leases.takeUnsent();
  leases.rewind();
  assert.equal(leases.takeUnsent().claims.length, 1);
  caller.abort();
  await assert.rejects(result, { code: "aborted" });
  leases.rewind();
  assert.deepEqual(leases.takeUnsent(), { claims: [], releases: [1n], clockMillis: 0n });
});

test("a claim that the sidecar would end the stream for is refused here", async () => {
  const { leases } = setUp();
  const claim = (name: string, durationMs?: number) => leases.run(name, () => 0, { durationMs });
  await assert.rejects(claim(""), /name in bytes must be a whole number from 1 to 128, not 0/);
  await assert.rejects(claim("é".repeat(65)), /not 130/);
  await assert.rejects(claim("cron", 999), /durationMs must be/);
  for (let count = 0; count < 256; count++) void claim(`cron ${count}`);
  await assert.rejects(claim("one more"), { reason: "REASON_OVERLOADED" });
});
