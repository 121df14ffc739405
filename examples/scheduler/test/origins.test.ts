// Which URLs the list of origins lets through. Nothing is called.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Origins } from "../src/origins.js";

test("a webhook must match a listed scheme, host and port", () => {
  const origins = new Origins("https://hooks.example, http://127.0.0.1:9000/");
  for (const url of ["https://HOOKS.example:443/a?b", "http://127.0.0.1:9000"]) {
    assert.equal(origins.refusal(url), undefined);
  }
  for (const url of ["http://hooks.example", "https://hooks.example.test", "http://127.0.0.1:9001"]) {
    assert.match(origins.refusal(url) ?? "", /is not in/);
  }
  assert.match(origins.refusal("https://ann:secret@hooks.example") ?? "", /password/);
  assert.match(new Origins("").refusal("https://hooks.example") ?? "", /is not in/);
});

test("a list that holds anything but origins is refused", () => {
  for (const list of ["hooks.example", "hooks.example:80", "https://hooks.example/path", "*"]) {
    assert.throws(() => new Origins(list), /must list origins/);
  }
});
