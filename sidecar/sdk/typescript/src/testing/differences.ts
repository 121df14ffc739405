// Compares the replicas of a test group, and says how they differ.

import { inspect, isDeepStrictEqual } from "node:util";
import { placeOf, quote, type Step } from "./history.js";
import type { Member } from "./member.js";

/** Says whether two snapshots hold the same state. */
export type CompareSnapshots = (first: Buffer, second: Buffer) => boolean;

/** The app is not deterministic: replicas that were given the same log differ. */
export class DivergenceError extends Error {
  override readonly name = "DivergenceError";

  constructor(
    readonly position: bigint,
    message: string,
  ) {
    super(message);
  }
}

const USUAL_CAUSES =
  "The usual causes are a clock or a random number in apply, tick or a migration; a field that snapshot or " +
  "restore leaves out; the order of a Map, a Set or an object's keys, which a restore can change; and a " +
  "variable outside the state.";

export const NEW_CODE_CAUSES =
  "The new code must treat the entries and the snapshots of an old version as the old code did, and give " +
  "the same hashes. Raise the app's version, and either make the change depend on the entry's version or " +
  "put it in a migration.";

const FROZEN_CAUSES =
  "What snapshot returns is read while later entries are applied, so it must share nothing that they change.";

const ENCODING_ADVICE =
  "If equal states may have different snapshots, set the option compareSnapshots to a function or to false.";

/** How many bytes are shown before the first one that differs. */
const CONTEXT_BYTES = 40;

type Seen<T> = readonly [name: string, value: T];

/** The checks at one position. Each compares the first member with all the others. */
export class Comparison {
  constructor(
    private readonly members: readonly Member[],
    private readonly step: Step | undefined,
    private readonly causes = USUAL_CAUSES,
  ) {}

  /** Returns the value on which all agree. */
  agree<T>(what: string, valueOf: (member: Member) => T): T {
    const seen = this.members.map((member): Seen<T> => [member.name, valueOf(member)]);
    const [first] = seen as [Seen<T>];
    const other = seen.find(([, value]) => !isDeepStrictEqual(value, first[1]));
    if (other) throw this.#differ(`the ${what} differ`, [first, other], show, this.causes);
    return first[1];
  }

  hashesAndDeadlines(): void {
    this.agree("hashes", (member) => member.hash());
    this.agree("next deadlines", (member) => member.deadline());
  }

  /** The snapshots are in the order of the members. */
  snapshots(snapshots: readonly Buffer[], areSame: CompareSnapshots): void {
    const seen = snapshots.map((bytes, index): Seen<Buffer> => [this.members[index]?.name ?? "", bytes]);
    const [first, ...others] = seen as [Seen<Buffer>, ...Seen<Buffer>[]];
    const other = others.find(([, bytes]) => !areSame(first[1], bytes));
    if (other)
      throw this.#bytesDiffer("the snapshots differ", first, other, `${this.causes} ${ENCODING_ADVICE}`);
  }

  /** Both snapshots were taken before the step, but `late` was read after it. */
  frozen(early: Buffer, late: Buffer, areSame: CompareSnapshots): void {
    if (areSame(early, late)) return;
    throw this.#bytesDiffer(
      "a snapshot that was taken earlier has changed",
      ["read before this step", early],
      ["read after it", late],
      `${FROZEN_CAUSES} ${ENCODING_ADVICE}`,
    );
  }

  #bytesDiffer(title: string, first: Seen<Buffer>, other: Seen<Buffer>, advice: string): DivergenceError {
    let offset = 0;
    while (offset < first[1].length && first[1][offset] === other[1][offset]) offset++;
    const start = Math.max(offset - CONTEXT_BYTES, 0);
    return this.#differ(
      `${title} from byte ${offset}`,
      [first, other],
      (bytes) => quote(bytes, start),
      advice,
    );
  }

  #differ<T>(title: string, seen: Seen<T>[], format: (value: T) => string, advice: string): DivergenceError {
    const lines = seen.map(([name, value]) => `  ${name}: ${format(value).replaceAll("\n", "\n  ")}`);
    const message = [`at ${placeOf(this.step)}, ${title}:`, ...lines, advice].join("\n");
    return new DivergenceError(this.step?.cursor.position ?? 0n, message);
  }
}

function show(value: unknown): string {
  return Buffer.isBuffer(value) ? quote(value) : inspect(value, { depth: 8 });
}
