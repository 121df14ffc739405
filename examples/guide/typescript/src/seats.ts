// The guide's app in TypeScript: it holds numbered seats for a while. docs/writing-an-app.md explains it.

import { once } from "node:events";
import { realpathSync } from "node:fs";
import { createServer, type Socket } from "node:net";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { FrappeError, Replica } from "frappe-sdk";
import type { Entry, Lease, Snapshot, StateMachine, Tick } from "frappe-sdk";

class Seats implements StateMachine<string> {
  heldUntil = new Map<number, number>();

  apply({ command, timestampMicros }: Entry) {
    const match = /^(\d{1,4}) (\d{1,4})$/.exec(command.toString());
    if (!match) return "malformed";
    const [seat, seconds] = [Number(match[1]), Number(match[2])];
    if (this.heldUntil.has(seat)) return "taken";
    this.heldUntil.set(seat, timestampMicros + seconds * 1_000_000);
    return "held";
  }

  snapshot() {
    return JSON.stringify([...this.heldUntil]);
  }

  async restore(snapshot?: Snapshot) {
    this.heldUntil = new Map(snapshot && (JSON.parse(await snapshot.text()) as [number, number][]));
  }

  nextDeadline() {
    return this.heldUntil.size > 0 ? Math.min(...this.heldUntil.values()) : undefined;
  }

  tick({ timestampMicros }: Tick) {
    for (const [seat, until] of this.heldUntil) {
      if (until <= timestampMicros) this.heldUntil.delete(seat);
    }
  }
}

async function hold(replica: Replica<Seats>, command: string) {
  try {
    const result = await replica.execute(command);
    const { epoch, position } = replica.cursor();
    return `${result} ${epoch} ${position}`;
  } catch (error) {
    if (!(error instanceof FrappeError)) throw error;
    return `${error.outcome === "not_committed" ? "not held" : "perhaps held"}: ${error.message}`;
  }
}

async function count(replica: Replica<Seats>, request: string) {
  const query = (seats: Seats) => seats.heldUntil.size;
  if (request === "read") return replica.read(query);
  if (request === "local") return replica.readLocal(query);
  const [, epoch, position] = /^after (\d+) (\d+)$/.exec(request) ?? [];
  if (!epoch || !position) throw new Error("unknown request");
  return replica.readAfter({ epoch: BigInt(epoch), position: BigInt(position) }, query);
}

async function report(replica: Replica<Seats>) {
  const task = async ({ token, signal, isHeld }: Lease) => {
    while (isHeld()) {
      console.log(`reporting with token ${token.epoch} ${token.number}`);
      await sleep(1000, undefined, { signal });
    }
  };
  for (;;) {
    try {
      await replica.withLease("reporter", task, { durationMs: 3000 });
    } catch (error) {
      if (!(error instanceof FrappeError)) throw error;
      if (error.code !== "lease_lost") return;
      console.log("lost the lease");
    }
  }
}

async function answer(replica: Replica<Seats>, request: string) {
  if (request.startsWith("hold ")) return hold(replica, request.slice("hold ".length));
  return count(replica, request).catch((error: Error) => `failed: ${error.message}`);
}

async function serve(replica: Replica<Seats>, client: Socket) {
  for await (const line of createInterface({ input: client })) {
    client.write(`${await answer(replica, line)}\n`);
  }
}

function listen(replica: Replica<Seats>) {
  const server = createServer({ allowHalfOpen: true }, (client) => {
    const hangUp = () => client.end();
    serve(replica, client.on("error", hangUp)).then(hangUp, hangUp);
  });
  server.listen(Number(process.env.PORT), "127.0.0.1");
}

// The tests import the state machine, and must not start the app.
export { Seats };
if (realpathSync(process.argv[1] ?? ".") === fileURLToPath(import.meta.url)) {
  const replica = await Replica.start(new Seats(), { timeoutMs: 5000 });
  const sigterm = once(process, "SIGTERM");
  listen(replica);
  void report(replica);
  const cause = await Promise.race([replica.stopped(), sigterm]);
  if (cause instanceof FrappeError) throw cause;
  await replica.close();
  process.exit();
}
