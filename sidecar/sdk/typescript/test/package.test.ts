// The checks of the options, and what the package promises about its files.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { withDefaults } from "../src/options.js";

const PACKAGE = fileURLToPath(new URL("../..", import.meta.url));
const read = (...path: string[]) => readFileSync(join(...path), "utf8");

test("an endpoint is HOST:PORT or unix:PATH", () => {
  for (const endpoint of ["127.0.0.1:7070", "localhost:1", "[::1]:65535", "unix:/run/a b", "unix:here"]) {
    assert.equal(withDefaults({ endpoint }).endpoint, endpoint);
  }
  for (const endpoint of ["", "localhost", ":7070", "a:0", "a:65536", "http://a:1", "a b:1", "unix:"]) {
    assert.throws(() => withDefaults({ endpoint }), /must be HOST:PORT or unix:PATH/, endpoint);
  }
});

test("an option that is out of range or would be rounded is refused by name", () => {
  const options = [{ timeoutMs: 0 }, { timeoutMs: Infinity }, { hashEvery: 0.5 }, { version: 2 ** 53 }];
  for (const option of [...options, { version: 0 }, { oldestVersion: 2 }, { sessionIdleSeconds: 86_401 }]) {
    assert.throws(() => withDefaults(option), new RegExp(`${Object.keys(option).join()} must be`));
  }
  assert.equal(withDefaults({ version: 2, oldestVersion: 2 }).oldestVersion, 2);
});

test("the generated code is that of the present log.proto", (t) => {
  const scratch = mkdtempSync(join(tmpdir(), "frappe-sdk-"));
  t.after(() => rmSync(scratch, { recursive: true }));
  execFileSync(join(PACKAGE, "generate"), [scratch]);
  const isCurrent = read(scratch, "log.ts") === read(PACKAGE, "src/generated/log.ts");
  assert.ok(isCurrent, "run sidecar/sdk/typescript/generate");
});

test("the README shows the counter example, which has at most 30 lines", () => {
  const counter = read(PACKAGE, "examples/counter.ts");
  assert.ok(read(PACKAGE, "README.md").includes(counter));
  assert.ok(counter.trimEnd().split("\n").length <= 30);
});

test("the README shows the meter and its test", () => {
  for (const file of ["examples/meter.ts", "examples/meter.test.ts"]) {
    assert.ok(read(PACKAGE, "README.md").includes(read(PACKAGE, file)), file);
  }
});

test("the package has the version of the sidecar, and the lock file names no registry", () => {
  const { version } = JSON.parse(read(PACKAGE, "package.json")) as { version: string };
  assert.ok(read(PACKAGE, "../../../Cargo.toml").includes(`\nversion = "${version}"\n`));
  assert.doesNotMatch(read(PACKAGE, "../../../package-lock.json"), /"resolved": "\w+:/);
});
