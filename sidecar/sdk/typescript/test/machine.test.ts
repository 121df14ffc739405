// Cursors, checkpoints, ticks, and the checks of what an app implements.

import assert from "node:assert/strict";
import { test } from "node:test";
import type { StateMachine, Tick } from "../src/index.js";
import { Machine } from "../src/machine.js";
import { at, entry, Text } from "./support.js";

function textWith(methods: Partial<StateMachine> | object): StateMachine {
  return Object.assign(new Text(), methods);
}

function speculating(app = new Text()) {
  const machine = new Machine(app);
  machine.apply(entry(1, "a"));
  machine.checkpoint();
  machine.apply(entry(2, "b", true));
  machine.checkpoint();
  machine.apply(entry(3, "c", true));
  machine.apply(entry(4, "d", true));
  return { app, machine };
}

test("a rollback returns to the last checkpoint that is committed, and the app's cursor stays", () => {
  const { app, machine } = speculating();
  machine.commit(at(3));
  assert.equal(machine.rollBack(), true);
  assert.deepEqual([app.text, machine.applied, machine.committed], ["ab", at(2), at(2)]);
  assert.deepEqual(machine.highestCommitted, at(3));
});

test("a rollback leaves a state alone that is all committed", () => {
  const { app, machine } = speculating();
  machine.commit(at(4));
  assert.equal(machine.rollBack(), true);
  assert.deepEqual([app.text, machine.applied], ["abcd", at(4)]);
});

test("a rollback needs a restore if the only checkpoint lies in what is void", () => {
  const app = new Text();
  const offers = [undefined, () => assert.fail("this checkpoint is void")];
  app.checkpoint = () => offers.shift();
  assert.equal(speculating(app).machine.rollBack(), false);
});

test("a tick reaches the app only once its deadline has come, and moves the cursors either way", () => {
  const ticks: number[] = [];
  const tick = ({ timestampMicros }: Tick) => void ticks.push(timestampMicros);
  const machine = new Machine(textWith({ nextDeadline: () => 99.5, tick }));
  machine.tick({ cursor: at(1), timestampMicros: 99, speculative: false, version: 1 });
  assert.deepEqual([ticks, machine.committed], [[], at(1)]);
  machine.tick({ cursor: at(2), timestampMicros: 100, speculative: false, version: 1 });
  assert.deepEqual(ticks, [100]);
});

test("a deadline at or before 1970 is due, and is not taken for none", () => {
  const deadline = (value: unknown) =>
    new Machine(textWith({ nextDeadline: () => value, tick() {} })).deadline();
  assert.deepEqual([0, -5, undefined, Infinity].map(deadline), [1, 1, 0, 0]);
  assert.throws(() => deadline(NaN), /nextDeadline failed at position 0: it must return a number/);
});

test("a state machine that could not work is refused", () => {
  const refusals: [object, RegExp][] = [
    [{ restore: undefined }, /has no method restore/],
    [{ apply: async () => {} }, /apply must not be async/],
    [{ *snapshot() {} }, /snapshot must not be async or a generator/],
    [{ tick() {} }, /both nextDeadline and tick/],
    [{ durable: { storage: "" } }, /must name its storage/],
    [{ durable: { storage: "a", cursor: () => ({ epoch: 1, position: 1, branch: 1 }) } }, /bigints/],
  ];
  for (const [methods, message] of refusals) assert.throws(() => new Machine(textWith(methods)), message);
  assert.throws(() => new Machine(textWith({ stateHash: () => "x".repeat(65) })).hash(), /64 bytes, not 65/);
});

test("a migration that could never run, or not safely, is refused", () => {
  const many = Object.fromEntries(Array.from({ length: 1025 }, (_, index) => [index + 2, () => {}]));
  const refusals: [unknown, RegExp][] = [
    [{ 1() {} }, /from 2 through the app's, which is 3, not for 1/],
    [{ 4() {} }, /not for 4/],
    [{ 2.5() {} }, /not for 2.5/],
    [{ two() {} }, /not for two/],
    [{ 2: "ALTER TABLE" }, /version 2 is no function/],
    [{ 2: async () => {} }, /must not be async/],
    [new Map([[2, () => {}]]), /must be a plain object/],
    [many, /may have 1024 migrations, not 1025/],
  ];
  for (const [migrations, message] of refusals) {
    assert.throws(() => new Machine(textWith({ migrations }), 3), message);
  }
});
