// The guide's state machine in the test kit, which also checks that its replicas never differ.

import assert from "node:assert/strict";
import { test } from "node:test";
import { TestGroup } from "frappe-sdk/testing";
import { Seats } from "../src/seats.js";

test("a seat is held until its time is up", async () => {
  const group = await TestGroup.start(() => new Seats());
  assert.equal(await group.execute("12 60"), "held");
  await group.advance(59_999);
  assert.equal(await group.execute("12 5"), "taken");
  await group.advance(1);
  assert.equal(await group.read((seats) => seats.heldUntil.size), 0);
});

test("each seat is freed at its own time, and a malformed command holds none", async () => {
  const group = await TestGroup.start(() => new Seats());
  for (const command of ["9 30", "3 10", "5 20"]) await group.execute(command);
  assert.equal(await group.execute("seven 10"), "malformed");
  await group.advance(15_000);
  assert.deepEqual(await group.read((seats) => [...seats.heldUntil.keys()]), [9, 5]);
});
