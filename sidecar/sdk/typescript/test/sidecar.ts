// A scripted sidecar: a gRPC server whose steps a test sends, and whose requests it reads.

import { EventEmitter, on, once } from "node:events";
import type { TestContext } from "node:test";
import { promisify } from "node:util";
import { Server, ServerCredentials, type ServerDuplexStream } from "@grpc/grpc-js";
import { type AttachRequest, type AttachResponse, LogService, type Step } from "../src/generated/log.js";
import { type Options, Replica } from "../src/index.js";
import { at, Text } from "./support.js";

export type AnyStep = NonNullable<Step["step"]>;

export function apply(
  position: number,
  commands: string[],
  numbers: bigint[] = [],
  { version = 1n, speculative = false } = {},
): AnyStep {
  const value = { cursor: at(position), timestampMicros: 1n, numbers, speculative, version };
  return { $case: "apply", value: { ...value, commands: commands.map((command) => Buffer.from(command)) } };
}

/** The replica has attached, and waits for its first step. */
export async function attach(t: TestContext, app = new Text(), options: Options = {}) {
  const [server, events] = [new Server(), new EventEmitter()];
  server.addService(
    { attach: LogService.attach },
    { attach: (stream: unknown) => events.emit("attach", stream) },
  );
  const port = await promisify(server.bindAsync.bind(server))(
    "127.0.0.1:0",
    ServerCredentials.createInsecure(),
  );
  t.after(() => server.forceShutdown());

  const starting = Replica.start(app, { ...options, endpoint: `127.0.0.1:${port}` });
  const [stream] = (await once(events, "attach")) as [ServerDuplexStream<AttachRequest, AttachResponse>];
  const requests = on(stream, "data");
  const received: AttachRequest[] = [];
  stream.on("data", (request: AttachRequest) => received.push(request)).on("end", () => stream.end());
  const send = (...steps: AnyStep[]) => stream.write({ steps: steps.map((step) => ({ step })) });
  const next = async (isWanted: (request: AttachRequest) => unknown) => {
    for (;;) {
      const [request] = (await requests.next()).value as [AttachRequest];
      if (isWanted(request)) return request;
    }
  };
  return { starting, stream, send, next, received };
}

/** The replica has started. */
export async function setUp(t: TestContext, app = new Text(), options: Options = {}) {
  const { starting, ...sidecar } = await attach(t, app, options);
  sidecar.send({ $case: "ready", value: {} });
  const replica = await starting;
  t.after(() => replica.close());
  return { replica, ...sidecar };
}
