// An app's migrations: their checks, and which of them a rise of the group's version runs.

import { types } from "node:util";
import type { Migration, StateMachine } from "./app.js";

/** The sidecar's bound. */
const MAX_MIGRATIONS = 1024;

/** Lowest version first. */
export type Migrations = ReadonlyMap<number, (migration: Migration) => void>;

/** Throws if the app has a migration that could never run, or not safely. */
export function migrationsOf({ migrations = {} }: StateMachine, appVersion: number): Migrations {
  // A Map or a function has no entries of this kind, so it would pass for an app without migrations.
  if (Object.prototype.toString.call(migrations) !== "[object Object]") {
    throw new TypeError("migrations must be a plain object whose keys are versions");
  }
  const entries = Object.entries(migrations);
  if (entries.length > MAX_MIGRATIONS) {
    throw new RangeError(`an app may have ${MAX_MIGRATIONS} migrations, not ${entries.length}`);
  }
  for (const [key, migrate] of entries) {
    if (!/^[1-9]\d*$/.test(key) || Number(key) < 2 || Number(key) > appVersion) {
      throw new RangeError(
        `a migration must be for a version from 2 through the app's, which is ${appVersion}, not for ${key}`,
      );
    }
    if (typeof migrate !== "function") throw new TypeError(`the migration to version ${key} is no function`);
    if (types.isAsyncFunction(migrate) || types.isGeneratorFunction(migrate)) {
      throw new TypeError(`the migration to version ${key} must not be async or a generator`);
    }
  }
  return new Map(entries.map(([key, migrate]) => [Number(key), migrate] as const).sort(([a], [b]) => a - b));
}

/** The migrations for the versions after `previous` through `version`, lowest first. */
export function between(migrations: Migrations, previous: number, version: number) {
  return [...migrations].filter(([target]) => target > previous && target <= version);
}
