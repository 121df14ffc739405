// The test kit, which apps import as frappe-sdk/testing. It needs no sidecar, no network and no sleep.

/// <reference types="node" preserve="true" />

export { type CompareSnapshots, DivergenceError } from "./differences.js";
export { type DeployOptions, TestGroup, type TestGroupOptions } from "./group.js";
