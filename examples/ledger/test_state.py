"""The ledger's state machine in the SDK's test kit. Run it with: pytest examples/ledger"""

import json
from functools import partial
from pathlib import Path
from uuid import uuid4

from frappe_sdk.testing import Group

from ledger import VERSION, Ledger, Reply


def new_ledger(folder: Path) -> Ledger:
    return Ledger(folder / f"{uuid4()}.db")


def open_account(group: Group[Ledger], name: str, balance: int) -> Reply:
    return group.execute(json.dumps({"open": name, "balance": balance}).encode())


def pay(group: Group[Ledger], id: str, source: str, target: str, amount: int) -> Reply:
    return group.execute(
        json.dumps({"transfer": id, "from": source, "to": target, "amount": amount}).encode()
    )


def test_a_transfer_moves_money_once_and_a_refusal_stands(tmp_path: Path) -> None:
    with Group(partial(new_ledger, tmp_path), VERSION) as group:
        open_account(group, "ann", 100)
        open_account(group, "bob", 0)
        assert [pay(group, "rent", "ann", "bob", 70).status for _ in range(2)] == [200, 200]
        assert pay(group, "car", "ann", "bob", 70).status == 422
        assert pay(group, "refund", "bob", "ann", 70).status == 200
        assert pay(group, "car", "ann", "bob", 70).status == 422
        assert group.execute(b"\xff").status == 400
        assert group.read(Ledger.balances).body == {"ann": 100, "bob": 0}


def test_the_migration_counts_the_payments_so_far_and_later_ones_add_to_that(tmp_path: Path) -> None:
    def payments(ledger: Ledger) -> list[int | None]:
        return [ledger.account(name).body.get("payments") for name in ("ann", "bob")]

    with Group(partial(new_ledger, tmp_path), VERSION, start_version=1) as group:
        open_account(group, "ann", 100)
        open_account(group, "bob", 0)
        assert [pay(group, id, "ann", "bob", 40).status for id in ("one", "two", "three")] == [200, 200, 422]
        assert group.read(payments) == [None, None]

        group.raise_version(2)
        assert group.read(payments) == [2, 0]
        pay(group, "back", "bob", "ann", 5)
        assert group.read(payments) == [2, 1]
        assert open_account(group, "cat", 7).body == {"name": "cat", "balance": 7, "payments": 0}
