import assert from "node:assert/strict";
import { test } from "node:test";
import { TestGroup } from "frappe-sdk/testing";
import { Meter } from "./meter.js";

test("the meter counts bytes from version 2 on", async () => {
  const group = await TestGroup.start(() => new Meter(), { version: 2, startVersion: 1 });
  assert.equal(await group.execute("abc"), 1);
  await group.raiseVersion();
  assert.equal(await group.execute("abc"), 3);
});
