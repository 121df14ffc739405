// What several tests share.

import type { Cursor, Entry, Snapshot, StateMachine } from "../src/index.js";

/** These are above 2 ** 53, so a test fails if anything rounds them. */
export const EPOCH = 2n ** 63n + 1n;
export const BRANCH = 2n ** 64n - 1n;

export function at(position: number, epoch = EPOCH): Cursor {
  return { epoch, position: BigInt(position), branch: BRANCH };
}

export function entry(position: number, command: string, speculative = false): Entry {
  return { cursor: at(position), command: Buffer.from(command), timestampMicros: 0, speculative, version: 1 };
}

/** Its state is the text of all commands. The command "!" makes it throw, with the state half changed. */
export class Text implements StateMachine<string> {
  text = "";

  apply({ command }: Entry): string {
    this.text += command.toString();
    if (this.text.endsWith("!")) throw new Error("no shouting");
    return this.text;
  }

  snapshot(): string {
    return this.text;
  }

  async restore(snapshot: Snapshot | undefined): Promise<void> {
    this.text = (await snapshot?.text()) ?? "";
  }

  checkpoint(): (() => void) | undefined {
    const { text } = this;
    return () => void (this.text = text);
  }
}

/** Keeps the event loop from running, as a pause of the process does. */
export function freeze(millis: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, millis);
}
