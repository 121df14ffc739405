import { Replica, type Snapshot, type StateMachine } from "frappe-sdk";

class Counter implements StateMachine<number> {
  count = 0;

  apply() {
    return ++this.count;
  }

  snapshot() {
    return String(this.count);
  }

  async restore(snapshot?: Snapshot) {
    this.count = snapshot ? Number(await snapshot.text()) : 0;
  }
}

const counter = await Replica.start(new Counter());
console.log(`my increment made it ${await counter.execute("increment")}`);
console.log(`now it is ${await counter.read((state) => state.count)}`);
throw await counter.stopped();
