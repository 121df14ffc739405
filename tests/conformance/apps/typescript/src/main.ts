// The conformance app on the TypeScript SDK: it serves the requests that tests/conformance/README.md lists.

import { once } from "node:events";
import { createInterface } from "node:readline";
import { setTimeout } from "node:timers/promises";
import { FrappeError, type Lease, Replica } from "frappe-sdk";
import { commandsPerSecond } from "./bench.js";
import { Words } from "./words.js";

type Request = { id: unknown } & (
  | { op: "execute"; command: string; speculative?: boolean }
  | { op: "read" | "read_local" | "cursor" | "stats" }
  | { op: "read_after"; cursor: [string, number] }
  | { op: "lease"; name: string; millis?: number }
  | { op: "release"; name: string }
);

const ACT_EVERY_MS = 20;

function print(line: object): void {
  process.stdout.write(`${JSON.stringify(line)}\n`);
}

class App {
  readonly #claims = new Set<{ name: string; release: AbortController }>();

  constructor(
    private readonly replica: Replica<Words>,
    private readonly words: Words,
  ) {}

  async answer(request: Request): Promise<void> {
    try {
      print({ id: request.id, ok: await this.#serve(request) });
    } catch (error) {
      const outcome = error instanceof FrappeError ? error.outcome : "not_committed";
      print({ id: request.id, error: (error as Error).message, outcome });
    }
  }

  #serve(request: Request): unknown {
    const { replica } = this;
    const copy = (words: Words) => words.copy();
    switch (request.op) {
      case "execute":
        return replica.execute(request.command, { speculative: request.speculative });
      case "read":
        return replica.read(copy);
      case "read_local":
        return replica.readLocal(copy);
      case "cursor":
        return [String(replica.cursor().epoch), Number(replica.cursor().position)];
      case "read_after":
        return replica.readAfter(
          { epoch: BigInt(request.cursor[0]), position: BigInt(request.cursor[1]) },
          copy,
        );
      case "stats":
        return { ...this.words.stats };
      case "lease":
        return this.#hold(request.name, request.millis);
      case "release":
        for (const { name, release } of this.#claims) if (name === request.name) release.abort();
        return null;
      default:
        throw new Error(`there is no such request: ${JSON.stringify(request)}`);
    }
  }

  async #hold(name: string, durationMs: number | undefined): Promise<string> {
    const claim = { name, release: new AbortController() };
    this.#claims.add(claim);
    try {
      await this.replica.withLease(name, (lease) => act(name, lease), {
        durationMs,
        signal: claim.release.signal,
      });
      return "released";
    } catch (error) {
      if (error instanceof FrappeError && error.code === "lease_lost") return "lost";
      if (error instanceof FrappeError && error.code === "aborted") return "released";
      throw error;
    } finally {
      this.#claims.delete(claim);
    }
  }
}

async function act(name: string, { token: { epoch, number }, signal, isHeld }: Lease): Promise<void> {
  const token = [String(epoch), Number(number)];
  print({ event: "granted", name, token });
  while (isHeld() && !signal.aborted) {
    print({ event: "acting", name, token });
    await setTimeout(ACT_EVERY_MS, undefined, { signal }).catch(() => undefined);
  }
}

async function serve(env: NodeJS.ProcessEnv): Promise<void> {
  const number = (text: string | undefined) => (text ? Number(text) : undefined);
  const words = new Words({
    file: env.CONFORMANCE_FILE,
    checkpoints: env.CONFORMANCE_SPECULATIVE === "checkpoint",
    salt: env.CONFORMANCE_SALT ?? "",
    saltWord: env.CONFORMANCE_SALT_WORD ?? "",
    fragile: Boolean(env.CONFORMANCE_FRAGILE),
    migrations: env.CONFORMANCE_MIGRATIONS ? env.CONFORMANCE_MIGRATIONS.split(",") : [],
  });
  const replica = await Replica.start(words, {
    speculative: Boolean(env.CONFORMANCE_SPECULATIVE),
    timeoutMs: number(env.CONFORMANCE_TIMEOUT_MS),
    hashEvery: number(env.CONFORMANCE_HASH_EVERY),
    version: number(env.CONFORMANCE_VERSION),
    oldestVersion: number(env.CONFORMANCE_OLDEST_VERSION),
  });
  print({ event: "ready" });

  const app = new App(replica, words);
  const input = createInterface({ input: process.stdin });
  input.on("line", (line) => void app.answer(JSON.parse(line) as Request));
  const ended = await Promise.race([replica.stopped(), once(input, "close")]);
  process.stdin.destroy();
  await replica.close();
  if (ended instanceof FrappeError) throw ended;
}

try {
  const [mode, seconds] = process.argv.slice(2);
  if (mode === "bench") print({ commands_per_second: await commandsPerSecond(Number(seconds)) });
  else await serve(process.env);
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = 1;
}
