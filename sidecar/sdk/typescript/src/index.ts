// What a Node.js app imports to replicate its state with Frappe. The app implements StateMachine, and hands
// it to Replica.start.

/// <reference types="node" preserve="true" />

export type { Cursor, Durable, Entry, Migration, SnapshotData, StateMachine, Tick } from "./app.js";
export { type ErrorCode, FrappeError, type Outcome } from "./error.js";
export type { Reason, StatusResponse as Status, Token } from "./generated/log.js";
export type { Lease } from "./leases.js";
export type { CallOptions, ExecuteOptions, LeaseOptions, Options } from "./options.js";
export { Replica } from "./replica.js";
export { Snapshot } from "./snapshots.js";
