// App versions, migrations and blanks, against a scripted sidecar.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Metadata, status } from "@grpc/grpc-js";
import type { Cursor, Migration, Tick } from "../src/index.js";
import { type AnyStep, apply, attach, setUp } from "./sidecar.js";
import { at, Text } from "./support.js";

function migrate(position: number, previous: bigint, version: bigint): AnyStep {
  return { $case: "migrate", value: { cursor: at(position), timestampMicros: 7n, previous, version } };
}

test("the hello names the app's versions and its migrations", async (t) => {
  const app = Object.assign(new Text(), { migrations: { 5() {}, 3() {} } });
  const { next } = await setUp(t, app, { version: 6, oldestVersion: 2 });
  const { hello } = await next((request) => request.hello);
  assert.deepEqual([hello?.version, hello?.oldestVersion, hello?.migrations], [6n, 2n, [3n, 5n]]);
});

test("entries and ticks carry the version in force, and 0 means 1", async (t) => {
  const seen: number[] = [];
  const note = ({ version }: Tick) => String(seen.push(version));
  const app = Object.assign(new Text(), { apply: note, tick: note, nextDeadline: () => 1 });
  const { replica, send } = await setUp(t, app, { version: 3 });
  const tick = (position: number, version: bigint): AnyStep => ({
    $case: "tick",
    value: { cursor: at(position), timestampMicros: 1n, speculative: false, version },
  });
  send(apply(1, ["a"], [], { version: 0n }), tick(2, 0n), apply(3, ["b"], [], { version: 2n }), tick(4, 3n));
  assert.deepEqual(await replica.readAfter(at(4), () => seen), [1, 1, 2, 3]);
});

test("a rise runs the migrations that it passes, lowest first", async (t) => {
  const ran: Migration[] = [];
  const note = (migration: Migration) => ran.push(migration);
  const app = Object.assign(new Text(), { migrations: { 11: note, 10: note, 3: note, 2: note } });
  const { replica, send } = await setUp(t, app, { version: 11 });
  send(migrate(1, 2n, 10n));
  const expected = [3, 10].map((version) => ({ cursor: at(1), timestampMicros: 7, version }));
  assert.deepEqual(await replica.readAfter(at(1), () => ran), expected);
});

test("a durable state stores the cursor of a migration and of a blank", async (t) => {
  const stored: Cursor[] = [];
  const durable = { storage: "a", cursor: () => stored.at(-1), flush: (at: Cursor) => void stored.push(at) };
  const app = Object.assign(new Text(), { durable, migrations: { 2() {} } });
  const { replica, send } = await setUp(t, app, { version: 2 });
  const flush: AnyStep = { $case: "flush", value: {} };
  send(migrate(1, 1n, 2n), flush, { $case: "blank", value: { cursor: at(2), timestampMicros: 8n } }, flush);
  assert.deepEqual(await replica.readAfter(at(2), ({ text }) => [text, stored]), ["", [at(1), at(2)]]);
});

test("the caller of a command that was skipped learns that it has no result", async (t) => {
  const { replica, send, next } = await setUp(t);
  const result = replica.execute("a");
  await next((request) => request.proposals.length);
  send(
    { $case: "blank", value: { cursor: at(1), timestampMicros: 1n } },
    { $case: "done", value: { through: 1n } },
  );
  await assert.rejects(result, { code: "result_lost" });
});

test("a refusal of the app's version is final, and keeps the sidecar's message", async (t) => {
  const { starting, stream } = await attach(t);
  const metadata = new Metadata();
  metadata.set("frappe-reason", "REASON_APP_VERSION");
  stream.emit("error", { code: status.FAILED_PRECONDITION, details: "the group is at version 2", metadata });
  await assert.rejects(starting, {
    code: "stopped",
    reason: "REASON_APP_VERSION",
    message: /the group is at version 2$/,
  });
});
