// How a snapshot is cut into pieces, and that no broken download passes for a whole one.

import assert from "node:assert/strict";
import { Readable } from "node:stream";
import { test } from "node:test";
import type { LoadSnapshotResponse } from "../src/generated/log.js";
import type { Snapshot } from "../src/index.js";
import { Machine } from "../src/machine.js";
import { parts, restoreFrom } from "../src/snapshots.js";
import { at, Text } from "./support.js";

function download(length: number, ...pieces: (string | Error)[]): Readable {
  function* responses(): Iterable<LoadSnapshotResponse> {
    yield { part: { $case: "snapshot", value: { cursor: at(5), length: BigInt(length) } } };
    for (const piece of pieces) {
      if (piece instanceof Error) throw piece;
      yield { part: { $case: "data", value: Buffer.from(piece) } };
    }
  }
  return Readable.from(responses(), { highWaterMark: 0 });
}

function discarded(restore?: (snapshot?: Snapshot) => Promise<void>) {
  const app = Object.assign(new Text(), restore && { restore });
  const machine = new Machine(app);
  machine.discard();
  return { app, machine };
}

test("small chunks are joined and large ones are cut, and the length counts bytes", async () => {
  const chunks = ["é", "", Buffer.alloc(2 << 20, "x"), new Uint8Array([33])];
  const sent = [];
  for await (const { part } of parts(at(5), chunks)) sent.push(part?.value);
  const pieces = sent.slice(1, -1) as Buffer[];
  assert.deepEqual([sent[0], pieces.length, sent.at(-1)], [at(5), 3, BigInt((2 << 20) + 3)]);
  assert.ok(Buffer.concat(pieces).toString() === `é${"x".repeat(2 << 20)}!`);
});

test("a whole download sets the state and its cursors", async () => {
  const { app, machine } = discarded();
  await restoreFrom(download(4, "ab", "cd"), machine);
  assert.deepEqual(
    [app.text, machine.applied, machine.committed, machine.whole],
    ["abcd", at(5), at(5), true],
  );
});

test("a download that breaks or is short fails, even if the app does not notice", async () => {
  const swallows = async (snapshot?: Snapshot) => void (await snapshot?.text().catch(() => ""));
  const stopsEarly = async (snapshot?: Snapshot) => {
    for await (const chunk of snapshot ?? []) if (chunk.length > 0) break;
  };
  for (const restore of [undefined, swallows, stopsEarly]) {
    for (const broken of [download(4, "ab"), download(4, "ab", "cd", new Error("bad checksum"))]) {
      const { machine } = discarded(restore);
      await assert.rejects(restoreFrom(broken, machine), { code: "failed", message: /broke off/ });
      assert.equal(machine.whole, false);
    }
  }
  const { machine } = discarded(stopsEarly);
  await restoreFrom(download(4, "ab", "cd"), machine);
  assert.equal(machine.whole, true);
});

test("the app's own error in a restore is final", async () => {
  const { machine } = discarded(() => Promise.reject(new Error("unknown format")));
  const message = /restore failed at position 5: unknown format/;
  await assert.rejects(restoreFrom(download(2, "ab"), machine), { code: "stopped", message });
});
