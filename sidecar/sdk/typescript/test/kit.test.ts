// What a test can do with the kit: commands, the clock, versions, new code, and the options.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import type { Cursor, Entry, Migration, Snapshot, StateMachine, Tick } from "frappe-sdk";
import { TestGroup } from "frappe-sdk/testing";
import { Text } from "./support.js";

/** A command sets an alarm so many milliseconds ahead. */
class Alarms implements StateMachine<void> {
  data = { set: [] as number[], rang: [] as number[] };

  apply({ command, timestampMicros }: Entry) {
    this.data.set.push(timestampMicros + Number(command.toString()) * 1000);
  }

  nextDeadline() {
    return Math.min(...this.data.set);
  }

  tick({ timestampMicros }: Tick) {
    this.data.set = this.data.set.filter((deadline) => deadline > timestampMicros);
    this.data.rang.push(timestampMicros);
  }

  snapshot() {
    return JSON.stringify(this.data);
  }

  async restore(snapshot?: Snapshot) {
    this.data = snapshot ? (JSON.parse(await snapshot.text()) as Alarms["data"]) : { set: [], rang: [] };
  }
}

/** Version 2 shouts, and version 3 changes nothing but the state. */
class Shouting extends Text {
  readonly migrations: StateMachine["migrations"] = {
    2: () => (this.text = this.text.toUpperCase()),
    3: ({ cursor, version }: Migration) => (this.text += `(${version} at ${cursor.position})`),
  };

  override apply(entry: Entry) {
    const text = entry.command.toString();
    return super.apply({ ...entry, command: Buffer.from(entry.version >= 2 ? text.toUpperCase() : text) });
  }
}

test("calls take effect in their order, even if nobody waits between them", async () => {
  const group = await TestGroup.start(() => new Text());
  const calls = [group.execute("a"), group.read(({ text }) => text), group.execute(Buffer.from("é"))];
  assert.deepEqual([await Promise.all(calls), group.position], [["a", "a", "aé"], 2n]);
});

test("the clock fires each tick at its deadline, and none early", async () => {
  const group = await TestGroup.start(() => new Alarms(), { startMicros: 1000 });
  const rang = () => group.read(({ data }) => [...data.rang]);
  for (const millis of ["30", "10", "20", "-5"]) await group.execute(millis);
  assert.deepEqual(await rang(), []);
  await group.advance(29.999);
  assert.deepEqual([await rang(), group.nowMicros], [[1000, 11_000, 21_000], 30_999]);
  await group.advance(0.001);
  assert.deepEqual([(await rang()).at(-1), group.position], [31_000, 8n]);
});

test("a new group runs all migrations at one position", async () => {
  const group = await TestGroup.start(() => new Shouting(), { version: 3 });
  assert.deepEqual([await group.execute("a"), group.version], ["(3 at 1)A", 3]);
});

test("a group starts at an older version and rises, and only a migration takes a position", async () => {
  const group = await TestGroup.start(() => new Shouting(), { version: 4, startVersion: 1 });
  assert.equal(await group.execute("a"), "a");
  await group.raiseVersion(2);
  assert.equal(await group.execute("b"), "AB");
  await group.raiseVersion(3);
  await group.raiseVersion();
  assert.deepEqual([await group.execute("c"), group.version, group.position], ["AB(3 at 4)C", 4, 5n]);
});

test("new code that keeps the old behaviour for old entries takes over", async () => {
  const old = await TestGroup.start(() => new Text());
  await old.execute("a");
  const group = await old.deploy(() => new Shouting(), { version: 3 });
  assert.equal(await group.execute("b"), "ab");
  await group.raiseVersion();
  assert.equal(await group.execute("c"), "AB(3 at 3)C");
});

class AlwaysShouting extends Shouting {
  override apply(entry: Entry) {
    return super.apply({ ...entry, version: 2 });
  }
}

test("new code that changes the result of an old entry is caught at that entry", async () => {
  const group = await TestGroup.start(() => new Text());
  for (const command of "1a2") await group.execute(command);
  await assert.rejects(
    group.deploy(() => new AlwaysShouting(), { version: 3 }),
    {
      position: 2n,
      message: /the old code: '1a'\n {2}the new code: '1A'\n.*Raise the app's version/,
    },
  );
});

test("new code that misreads an old snapshot, or changes the hash, is caught", async () => {
  const hashing = (prefix: string) => Object.assign(new Text(), { stateHash: () => prefix });
  const faults: [() => Text, RegExp][] = [
    [() => Object.assign(hashing("old"), { restore() {} }), /the snapshots differ/],
    [() => hashing("new"), /the hashes differ:\n {2}the old code/],
  ];
  for (const [create, message] of faults) {
    const group = await TestGroup.start(() => hashing("old"));
    await group.execute("a");
    await assert.rejects(group.deploy(create), message);
  }
});

test("code that has dropped a version takes its entries from a snapshot", async () => {
  const group = await TestGroup.start(() => new Shouting(), { version: 3, startVersion: 1 });
  await group.execute("a");
  await group.raiseVersion(2);
  await group.execute("b");
  await group.deploy(() => new AlwaysShouting(), { oldestVersion: 2 });
  assert.equal(await group.execute("c"), "ABC");
  await group.deploy(() => new AlwaysShouting(), { oldestVersion: 2 });
  assert.equal(await group.execute("d"), "ABCD");
});

test("an encoding that is not canonical needs compareSnapshots", async () => {
  class Salted extends Text {
    override snapshot() {
      return randomUUID() + this.text;
    }

    override async restore(snapshot?: Snapshot) {
      this.text = (await snapshot?.text())?.slice(36) ?? "";
    }
  }
  await assert.rejects(
    TestGroup.start(() => new Salted()),
    /set the option compareSnapshots/,
  );
  const unsalted = (a: Buffer, b: Buffer) => a.subarray(36).equals(b.subarray(36));
  for (const compareSnapshots of [false, unsalted]) {
    const group = await TestGroup.start(() => new Salted(), { compareSnapshots });
    assert.deepEqual([await group.execute("a"), await group.execute("b")], ["a", "ab"]);
  }
  const forgetting = () => Object.assign(new Salted(), { restore: async () => {} });
  const group = await TestGroup.start(forgetting, { compareSnapshots: unsalted });
  await assert.rejects(group.execute("a"), /the snapshots differ/);
});

test("an app may use dates, clocks and random numbers that leave its state alone", async () => {
  class Measuring extends Text {
    override apply(entry: Entry) {
      const until = performance.now() + 50;
      while (performance.now() < until || Math.random() < 0.9);
      const date = new Date(entry.timestampMicros / 1000);
      return date instanceof Date ? (this.text = date.toISOString()) : "no date";
    }
  }
  const group = await TestGroup.start(() => new Measuring(), { replicas: 5 });
  assert.equal(await group.execute(""), "2020-01-01T00:00:00.000Z");
});

test("a durable state is flushed after each step, and must have storage of its own", async () => {
  const durableIn = (stored: Cursor[]) =>
    Object.assign(new Text(), {
      stored,
      durable: { storage: "a", cursor: () => stored.at(-1), flush: (at: Cursor) => void stored.push(at) },
    });
  const storages: Cursor[][] = [];
  const group = await TestGroup.start(() => durableIn((storages[storages.length] = [])));
  await Promise.all([group.execute("a"), group.execute("b")]);
  assert.deepEqual(
    storages[0]?.map(({ position }) => position),
    [1n, 2n],
  );

  const shared: Cursor[] = [];
  await assert.rejects((await TestGroup.start(() => durableIn(shared))).execute("a"), /storage of its own/);
});

test("a group that could not work is refused", async () => {
  const [create, state] = [() => new Text(), new Text()];
  const refusals: [() => StateMachine, object, RegExp][] = [
    [state as never, {}, /needs a function that returns a new state/],
    [() => state, {}, /must return a new, empty state each time/],
    [() => undefined as never, {}, /must be an object, not undefined/],
    [create, { replicas: 1 }, /replicas must be a whole number from 2/],
    [create, { startVersion: 2 }, /startVersion must be a whole number from 1 to 1/],
    [create, { compareSnapshots: "no" }, /compareSnapshots must be/],
    [() => new Shouting(), { version: 2 }, /which is 2, not for 3/],
  ];
  for (const [create, options, message] of refusals)
    await assert.rejects(TestGroup.start(create, options), message);
});

test("a bad call is refused, and the group goes on", async () => {
  const group = await TestGroup.start(() => new Text(), { version: 2 });
  for (const millis of [-1, NaN, Infinity])
    await assert.rejects(group.advance(millis), /can advance by 0 or more/);
  for (const version of [1, 3]) await assert.rejects(group.raiseVersion(version), /from 2 to 2/);
  await assert.rejects(
    group.deploy(() => new Text(), { version: 1 }),
    /version must be a whole number from 2/,
  );
  await assert.rejects(
    group.deploy(() => new Text(), { version: 3, oldestVersion: 3 }),
    /oldestVersion must be/,
  );
  await assert.rejects(group.execute({} as never), /a command must be a string/);
  await assert.rejects(group.execute(Buffer.alloc(3 << 20)), { reason: "REASON_TOO_LARGE" });
  await assert.rejects(
    group.read(() => assert.fail("a bad query")),
    /a bad query/,
  );
  assert.equal(await group.execute("a"), "a");
});
