// Measures how many commands a second one replica commits.

import { Replica, type Snapshot } from "frappe-sdk";

const IN_FLIGHT = 512;
const COMMAND = Buffer.alloc(100, "x");

export async function commandsPerSecond(seconds: number): Promise<number> {
  if (!(seconds > 0)) throw new Error("usage: bench SECONDS");
  let count = 0;
  const replica = await Replica.start({
    apply: () => ++count,
    snapshot: () => String(count),
    async restore(snapshot?: Snapshot) {
      count = snapshot ? Number(await snapshot.text()) : 0;
    },
  });
  const began = performance.now();
  let committed = 0;
  const keepOneInFlight = async () => {
    while (performance.now() - began < seconds * 1000) {
      await replica.execute(COMMAND);
      committed++;
    }
  };
  try {
    await Promise.all(Array.from({ length: IN_FLIGHT }, keepOneInFlight));
    return Math.round((committed * 1000) / (performance.now() - began));
  } finally {
    await replica.close();
  }
}
