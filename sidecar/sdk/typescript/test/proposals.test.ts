// The order, the bounds and the fates of proposals.

import assert from "node:assert/strict";
import { test, type TestContext } from "node:test";
import { Calls } from "../src/calls.js";
import { stopped } from "../src/error.js";
import { MAX_COMMAND_BYTES, Proposals } from "../src/proposals.js";

const LARGEST = Buffer.alloc(MAX_COMMAND_BYTES);

function setUp(t: TestContext, timeoutMs = 60_000) {
  const calls = new Calls(timeoutMs);
  t.after(() => calls.stop(stopped("the test is over")));
  const proposals = new Proposals<string>(calls, () => undefined);
  const submit = (command: string | Buffer, speculative = false, signal?: AbortSignal) => {
    const result = proposals.submit(command, speculative, signal);
    result.catch(() => undefined);
    return result;
  };
  const sendAll = () => {
    const sent = [];
    while (proposals.hasUnsent) sent.push(...proposals.takeUnsent());
    return sent.map(({ number, command }) => `${number}${command.length > 9 ? "" : command.toString()}`);
  };
  const fill = () => Array.from({ length: 7 }, () => submit(LARGEST));
  return { proposals, submit, sendAll, fill };
}

test("a caller gets the last result of its command, once that is done", async (t) => {
  const { proposals, submit } = setUp(t);
  const [final, early] = [submit("a"), submit("b", true)];
  proposals.keepResult(1n, "on a branch that dies");
  proposals.keepResult(2n, "early");
  assert.equal(await early, "early");
  proposals.keepResult(1n, "committed");
  proposals.done(1n);
  assert.equal(await final, "committed");
});

test("a command that a restore skipped has committed without a result", async (t) => {
  const { proposals, submit } = setUp(t);
  const result = submit("a");
  proposals.keepResult(1n, "void");
  proposals.dropResults();
  proposals.done(1n);
  await assert.rejects(result, { code: "result_lost", outcome: "committed" });
});

test("a new stream gets all that is pending, unchanged, even if its caller has given up", async (t) => {
  const { proposals, submit, sendAll } = setUp(t);
  const [caller, reused] = [new AbortController(), Buffer.from("d")];
  const [, abandoned] = [submit("a"), submit("b", false, caller.signal), submit("c"), submit(reused)];
  assert.deepEqual(sendAll(), ["1a", "2b", "3c", "4d"]);
  caller.abort("bored");
  reused.fill("x");
  await assert.rejects(abandoned, { code: "aborted", outcome: "unknown", cause: "bored" });
  proposals.done(1n);
  proposals.fail(3n, stopped("it failed"));
  proposals.rewind();
  assert.deepEqual(sendAll(), ["2b", "4d"]);
  assert.equal(proposals.sentThrough, 4n);
});

test("a small command does not overtake a large one that waits for room", (t) => {
  const { proposals, submit, sendAll, fill } = setUp(t);
  void [...fill(), submit(LARGEST), submit("small")];
  assert.equal(proposals.takeUnsent().length, 1);
  assert.equal(sendAll().at(-1), "7");
  proposals.done(1n);
  assert.deepEqual(sendAll(), ["8", "9small"]);
});

test("a command whose caller gave up before there was room is never sent", async (t) => {
  const { proposals, submit, sendAll, fill } = setUp(t);
  const caller = new AbortController();
  void fill();
  const [withdrawn] = [submit(LARGEST, false, caller.signal), submit("next")];
  caller.abort();
  proposals.done(7n);
  await assert.rejects(withdrawn, { code: "aborted", outcome: "not_committed" });
  assert.deepEqual(sendAll(), ["8next"]);
});

test("at the timeout, only a command that found no room is known not to have committed", async (t) => {
  const { submit, fill } = setUp(t, 10);
  const [first] = fill();
  await assert.rejects(submit(LARGEST), { reason: "REASON_OVERLOADED", outcome: "not_committed" });
  await assert.rejects(first!, { code: "timeout", outcome: "unknown" });
});

test("a command that is too large or is no bytes is refused at once", (t) => {
  const { proposals, submit } = setUp(t);
  const refusal = { reason: "REASON_TOO_LARGE", outcome: "not_committed" };
  assert.throws(() => submit("é".repeat(MAX_COMMAND_BYTES / 2 + 1)), refusal);
  assert.throws(() => submit([1] as never), /must be a string or a Uint8Array/);
  assert.equal(proposals.hasUnsent, false);
});
