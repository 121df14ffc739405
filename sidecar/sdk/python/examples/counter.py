import asyncio

from frappe_sdk import Entry, Replica, Snapshot, StateMachine


class Counter(StateMachine[int]):
    count = 0

    def apply(self, entry: Entry) -> int:
        self.count += 1
        return self.count

    def snapshot(self) -> bytes:
        return b"%d" % self.count

    def restore(self, snapshot: Snapshot | None) -> None:
        self.count = int(snapshot.read()) if snapshot else 0


async def main() -> None:
    counter = await Replica.start(Counter())
    print("my increment made it", await counter.execute(b"increment"))
    print("now it is", await counter.read(lambda state: state.count), flush=True)
    raise await counter.stopped()


asyncio.run(main())
