// Uses two members through ioredis, with its default settings. The first argument names the package.

import assert from "node:assert/strict";

const [name, ...ports] = process.argv.slice(2);
const { Redis } = await import(name);
const [one, other] = ports.map((port) => new Redis(Number(port), "127.0.0.1"));

/** The results of a pipeline or a transaction, with the message in place of each error. */
const results = async (batch) => (await batch.exec()).map(([error, result]) => error?.message ?? result);

async function pipelines() {
  assert.deepEqual(await results(one.multi().set("a", 1).incr("a").get("a")), ["OK", 2, "2"]);
  assert.deepEqual(await results(other.pipeline().incr("a").getdel("a").get("a")), [3, "3", null]);
  const notInteger = "ERR value is not an integer or out of range";
  assert.deepEqual(await results(one.multi().set("a", "x").incr("a").set("b", 1)), ["OK", notInteger, "OK"]);
  await assert.rejects(one.multi().set("b", 2).get().exec(), /EXECABORT/);
  assert.deepEqual(await other.mget("a", "b"), ["x", "1"]);
}

async function strings() {
  assert.equal(await one.set("s", "text", "EX", 100, "NX"), "OK");
  assert.equal(await other.expire("s", 200, "GT"), 1);
  assert.ok((await one.ttl("s")) > 100);
  assert.equal(await one.getex("s", "PERSIST"), "text");
  assert.equal(await other.ttl("s"), -1);
  assert.deepEqual([await one.incrbyfloat("f", 0.1), await other.incrbyfloat("f", 0.2)], ["0.1", "0.3"]);
}

async function watches() {
  await one.watch("n");
  await other.set("n", 0);
  assert.equal(await one.multi().set("n", 99).exec(), null);

  async function addTwenty(client) {
    for (let added = 0; added < 20; ) {
      await client.watch("n");
      const value = Number(await client.get("n"));
      if (await client.multi().set("n", value + 1).exec()) added++;
    }
  }
  await Promise.all([one, other].map(addTwenty));
  assert.equal(await one.get("n"), "40");
}

async function scans() {
  const keys = Array.from({ length: 300 }, (_, number) => `key:${number}`);
  await one.mset(keys.flatMap((key) => [key, 1]));
  const pages = await other.scanStream({ match: "key:*" }).toArray();
  assert.deepEqual(pages.flat().sort(), keys.sort());
  assert.deepEqual([await one.flushdb(), await other.dbsize(), await one.flushall()], ["OK", 0, "OK"]);
}

await pipelines();
await strings();
await watches();
await scans();
await Promise.all([one.quit(), other.quit()]);
console.log("passed");
