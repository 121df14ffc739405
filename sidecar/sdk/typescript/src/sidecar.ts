// The connection to the sidecar, and the pace of attempts to reach it.

import { setTimeout } from "node:timers/promises";
import { credentials } from "@grpc/grpc-js";
import { LogClient } from "./generated/log.js";

// The sidecar is on the same machine, so trying often costs little and hides its restart.
const FIRST_BACKOFF_MS = 10;
const MAX_BACKOFF_MS = 320;

export function connect(endpoint: string): LogClient {
  const target = endpoint.startsWith("unix:") ? endpoint : `dns:${endpoint}`;
  return new LogClient(target, credentials.createInsecure(), {
    "grpc.enable_http_proxy": 0,
    "grpc.service_config_disable_resolution": 1,
    "grpc.use_local_subchannel_pool": 1,
    "grpc.initial_reconnect_backoff_ms": FIRST_BACKOFF_MS,
    "grpc.max_reconnect_backoff_ms": MAX_BACKOFF_MS,
    "grpc.max_receive_message_length": -1,
    // The replica sends its proposals again itself, so gRPC need not keep copies.
    "grpc.enable_retries": 0,
    "grpc.enable_channelz": 0,
    // With the default of 64 KiB, a snapshot's download would stall at every piece.
    "grpc-node.flow_control_window": 4 << 20,
  });
}

/** Waits before another attempt, or until the signal is aborted. */
export async function backOff(failures: number, signal: AbortSignal): Promise<void> {
  const delay = Math.min(FIRST_BACKOFF_MS * 2 ** failures, MAX_BACKOFF_MS);
  await setTimeout(delay, undefined, { signal }).catch(() => undefined);
}
