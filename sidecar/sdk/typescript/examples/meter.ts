import type { Entry, Snapshot, StateMachine } from "frappe-sdk";

/** Version 1 counted commands. Version 2 counts their bytes, from 0 again. */
export class Meter implements StateMachine<number> {
  total = 0;
  migrations = { 2: () => (this.total = 0) };

  apply({ command, version }: Entry) {
    return (this.total += version >= 2 ? command.length : 1);
  }

  snapshot() {
    return String(this.total);
  }

  async restore(snapshot?: Snapshot) {
    this.total = snapshot ? Number(await snapshot.text()) : 0;
  }
}
