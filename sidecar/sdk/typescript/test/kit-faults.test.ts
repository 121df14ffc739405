// The faults that the test kit must catch, in every run.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import type { Entry, Snapshot, StateMachine } from "frappe-sdk";
import { DivergenceError, TestGroup } from "frappe-sdk/testing";
import { Text } from "./support.js";

/** It stores what it is told to look at, and its result gives nothing away. */
function storing(look: () => unknown): () => StateMachine {
  return () => {
    const state = new Text();
    return Object.assign(state, { apply: () => ((state.text += String(look())), "") });
  };
}

async function assertCaught(create: () => StateMachine, message: RegExp, commands = ["a"]): Promise<void> {
  const group = await TestGroup.start(create);
  for (const command of commands.slice(0, -1)) await group.execute(command);
  await assert.rejects(group.execute(commands.at(-1) ?? ""), { name: "DivergenceError", message });
}

test("a wall clock is caught, in whatever unit it is read", async () => {
  const clocks = [
    () => Date.now(),
    () => Math.floor(Date.now() / 1000),
    () => new Date().getUTCSeconds(),
    () => new Date().getUTCHours(),
    () => new Date().getUTCDay(),
    () => new Date().getUTCFullYear(),
    () => Date(),
    () => Date.now() > Date.UTC(2020, 5),
    () => Date.now() > Date.UTC(2019, 5),
  ];
  for (const clock of clocks) await assertCaught(storing(clock), /position 1 .* the snapshots differ/);
});

test("a monotonic clock is caught, and so is a duration", async () => {
  const clocks = [
    () => Math.floor(performance.now() / 1000),
    () => Math.floor(process.uptime()),
    () => process.hrtime()[0],
    () => process.hrtime.bigint() / 1_000_000_000n,
    () => process.hrtime(process.hrtime())[0],
    () => Math.round((Date.now() - Date.now()) / 1000),
  ];
  for (const clock of clocks) await assertCaught(storing(clock), /position 1 .* the snapshots differ/);
});

test("a random number is caught, even as a coin or a rare chance", async () => {
  const draws = [() => Math.random(), () => Math.random() < 0.5, () => Math.random() < 0.0001, randomUUID];
  for (const draw of draws) await assertCaught(storing(draw), /position 1 .* the snapshots differ/);
});

test("the order of a Map is caught, where a restore changes it", async () => {
  class Queue implements StateMachine {
    waiting = new Map<string, boolean>();

    apply({ command }: Entry) {
      if (command.toString() === "first") return [...this.waiting.keys()][0];
      this.waiting.set(command.toString(), true);
    }

    // An object sorts the keys that are whole numbers, so all replicas have the same snapshot.
    snapshot() {
      return JSON.stringify(Object.fromEntries(this.waiting));
    }

    async restore(snapshot?: Snapshot) {
      this.waiting = new Map(
        Object.entries(JSON.parse((await snapshot?.text()) ?? "{}") as Record<string, boolean>),
      );
    }
  }
  await assertCaught(() => new Queue(), /results differ:\n.*never restores: '9'\n.*: '3'/, [
    "9",
    "3",
    "first",
  ]);
});

class Forgetful extends Text {
  count = 0;

  override apply(entry: Entry) {
    this.count++;
    return super.apply(entry);
  }
}

test("a field that the snapshot lacks is caught, and the message says where, what and why", async () => {
  class Numbering extends Forgetful {
    override apply(entry: Entry) {
      return `${super.apply(entry)} ${this.count}`;
    }
  }
  const group = await TestGroup.start(() => new Numbering());
  await group.execute("a");
  const error = await group.execute("b\n").catch((error: unknown) => error);
  assert.ok(error instanceof DivergenceError);
  assert.equal(error.position, 2n);
  assert.deepEqual(error.message.split("\n").slice(0, 3), [
    String.raw`at position 2 (the command 'b\n'), the results differ:`,
    String.raw`  the replica that never restores: 'ab\n 2'`,
    String.raw`  the replica that restores at every step: 'ab\n 1'`,
  ]);
  assert.match(error.message, /usual causes .* a field that snapshot or restore leaves out/);
  await assert.rejects(group.execute("c"), error);
});

test("a field that the snapshot lacks is caught by a hash, a deadline or a query alone", async () => {
  class Hashing extends Forgetful {
    stateHash = () => String(this.count);
  }
  class Timing extends Forgetful {
    nextDeadline = () => (this.count > 0 ? 2 ** 52 : undefined);
    tick() {}
  }
  await assertCaught(() => new Hashing(), /the hashes differ:\n.*'1'\n.*'0'/);
  await assertCaught(() => new Timing(), /the next deadlines differ/);
  const group = await TestGroup.start(() => new Forgetful());
  await group.execute("a");
  await assert.rejects(
    group.read(({ count }) => count),
    /the query's answers differ/,
  );
});

test("a field that restore ignores is caught", async () => {
  const create = () => Object.assign(new Text(), { restore() {} });
  await assertCaught(create, /the snapshots differ from byte 0:\n.*'a'\n.*''/);
});

test("a fault that needs several steps between restores is caught by the third replica", async () => {
  class Buffering extends Text {
    sinceRestore: number | undefined;

    override apply() {
      return this.sinceRestore !== undefined && ++this.sinceRestore > 1 ? "wrong" : "right";
    }

    override async restore(snapshot?: Snapshot) {
      await super.restore(snapshot);
      this.sinceRestore = 0;
    }
  }
  await assertCaught(() => new Buffering(), /restores every 3 steps: 'wrong'/, [..."abcde"]);
});

test("a snapshot that is not frozen is caught", async () => {
  function* lazily(state: Text) {
    yield state.text;
  }
  const create = () => {
    const state = new Text();
    return Object.assign(state as StateMachine, { snapshot: () => lazily(state) });
  };
  await assertCaught(create, /a snapshot that was taken earlier has changed/);
});

test("a clock in the empty state, in a tick or in a migration is caught", async () => {
  const stamp = (state: Text) => () => void (state.text = String(new Date().getUTCFullYear()));
  const born = () => Object.assign(new Text(), { text: Date() });
  await assert.rejects(TestGroup.start(born), /position 0 \(the empty state\), the snapshots differ/);

  const migrating = (state = new Text()) => Object.assign(state, { migrations: { 2: stamp(state) } });
  await assert.rejects(TestGroup.start(migrating, { version: 2 }), /\(the migration from version 1 to 2\)/);

  const ticking = (state = new Text()) =>
    Object.assign(state, { nextDeadline: () => (state.text ? undefined : 1), tick: stamp(state) });
  await assert.rejects(
    (await TestGroup.start(ticking)).advance(0),
    /\(the tick at 2020-01-01T00:00:00.000Z\)/,
  );
});

test("an error in the app names the position and the command, and the real clocks are back", async () => {
  const globals = () =>
    [
      [globalThis, "Date"],
      [Date, "now"],
      [Math, "random"],
      [performance, "now"],
      [process, "hrtime"],
      [process, "uptime"],
    ].map(([owner, name]) => Object.getOwnPropertyDescriptor(owner, name as string));
  const before = globals();
  const group = await TestGroup.start(() => new Text());
  await assert.rejects(group.execute("!"), {
    message:
      "the app's apply failed at position 1 (the command '!'), " +
      "on the replica that never restores: no shouting",
    cause: new Error("no shouting"),
  });
  assert.deepEqual(globals(), before);
});

test("a tick that leaves its deadline due fails the test instead of hanging it", async () => {
  const group = await TestGroup.start(() => Object.assign(new Text(), { nextDeadline: () => 1, tick() {} }));
  await assert.rejects(group.advance(1), /a deadline is still due after 1000 ticks/);
});
