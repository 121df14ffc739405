// The replicas of a test group. It takes them through each step, restores some of them, and compares them.

import type { StateMachine } from "../app.js";
import { type CompareSnapshots, Comparison, NEW_CODE_CAUSES } from "./differences.js";
import { type Step, versionNeeded } from "./history.js";
import { Member, type Release, type Saved } from "./member.js";
import { Surroundings } from "./surroundings.js";

export interface Setup {
  readonly count: number;
  readonly areSame: CompareSnapshots | undefined;
  readonly nowMicros: () => number;
}

export class Replicas {
  #release: Release;
  #members: [Member, ...Member[]];
  #last: Step | undefined;
  /** The steps that the present release can replay, and the state before them unless that is empty. */
  #log: Step[] = [];
  #base: Saved | undefined;

  constructor(
    release: Release,
    private readonly setup: Setup,
  ) {
    const member = (index: number) => new Member(nameOf(index), release, this.#surroundings(index));
    this.#release = release;
    this.#members = [member(0), ...Array.from({ length: setup.count - 1 }, (_, index) => member(index + 1))];
  }

  get appVersion(): number {
    return this.#release.version;
  }

  get position(): bigint {
    return this.#last?.cursor.position ?? 0n;
  }

  deadline(): number | undefined {
    return this.#members[0].deadline();
  }

  hasMigration(previous: number, version: number): boolean {
    return this.#members[0].hasMigration(previous, version);
  }

  read<T>(query: (state: StateMachine) => T): T {
    return new Comparison(this.#members, this.#last).agree("query's answers", (member) => member.read(query));
  }

  /** Returns a command's result. */
  async carryOut(step: Step): Promise<unknown> {
    const [first] = this.#members;
    const { areSame } = this.setup;
    const frozen = areSame && { early: await first.snapshot(), readLate: first.freeze(), areSame };
    const comparison = new Comparison(this.#members, step);
    this.#log.push(step);
    this.#last = step;
    const result = comparison.agree("results", (member) => member.carryOut(step));
    if (frozen) comparison.frozen(frozen.early, await frozen.readLate(), frozen.areSame);
    for (const member of this.#members) await member.flush();
    // A restore may hide a difference as well as cause one, so they are compared on both sides of it.
    await this.compare();

    for (const [index, member] of this.#members.entries()) {
      if (index === 0 || step.cursor.position % periodOf(index) !== 0n) continue;
      this.#members[index] = await member.restarted(this.#release, { bytes: await member.snapshot(), step });
    }
    await this.compare();
    return result;
  }

  async compare(causes?: string): Promise<void> {
    const comparison = new Comparison(this.#members, this.#last, causes);
    comparison.hashesAndDeadlines();
    if (!this.setup.areSame) return;
    const snapshots: Buffer[] = [];
    for (const member of this.#members) snapshots.push(await member.snapshot());
    comparison.snapshots(snapshots, this.setup.areSame);
  }

  /** As in a rollout, one replica of the new code replays the log, and the others load the old snapshots. */
  async deploy(release: Release, oldestVersion: number): Promise<void> {
    await this.#replayBesideOldCode(release, oldestVersion);
    const step = this.#last;
    for (const [index, member] of this.#members.entries()) {
      const saved = index === 0 ? this.#base : step && { bytes: await member.snapshot(), step };
      this.#members[index] = await member.restarted(release, saved);
    }
    for (const step of this.#log) this.#members[0].carryOut(step);
    this.#release = release;
    await this.compare(NEW_CODE_CAUSES);
  }

  /** It first clips what the new code cannot apply. Snapshots may differ, as the encoding may be new. */
  async #replayBesideOldCode(release: Release, oldestVersion: number): Promise<void> {
    const old = new Member("the old code", this.#release, this.#surroundings(0));
    if (this.#base) await old.restore(this.#base);
    const clipped = this.#log.splice(
      0,
      this.#log.findLastIndex((step) => versionNeeded(step) < oldestVersion) + 1,
    );
    for (const step of clipped) old.carryOut(step);
    const step = clipped.at(-1);
    if (step) this.#base = { bytes: await old.snapshot(), step };

    const fresh = new Member("the new code", release, this.#surroundings(1));
    if (this.#base) await fresh.restore(this.#base);
    for (const step of [undefined, ...this.#log]) {
      const comparison = new Comparison([old, fresh], step ?? this.#base?.step, NEW_CODE_CAUSES);
      if (step) comparison.agree("results", (member) => member.carryOut(step));
      // A member without a hash takes no part in the group's comparison either.
      if (old.hash() && fresh.hash()) comparison.agree("hashes", (member) => member.hash());
      comparison.agree("next deadlines", (member) => member.deadline());
    }
  }

  #surroundings(index: number): Surroundings {
    return new Surroundings(index, this.setup.nowMicros);
  }
}

/** The second replica is restored at every step, the third at every third, the fourth at every fourth. */
function periodOf(index: number): bigint {
  return BigInt(index === 1 ? 1 : index + 1);
}

function nameOf(index: number): string {
  if (index === 0) return "the replica that never restores";
  return `the replica that restores ${index === 1 ? "at every step" : `every ${periodOf(index)} steps`}`;
}
