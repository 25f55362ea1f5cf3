"""Clearing: the grid pays a group's members if their invoices for a month add up to what the SFC owes the group.

It waits for every member's invoice, or else for a deadline. A payment is final, and so is a dispute between
complete figures. Verdicts stay in the grid's books: sent to the SFC, they would be an oracle on the invoices.

A blind market pays by bills instead. Only its windows from before an upgrade are cleared by invoices.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from commonwatt.protocol import books as tables
from commonwatt.protocol.books import (
    CLEARED,
    INVOICES,
    BilledMonth,
    Books,
    Cleared,
    Payout,
    Shelf,
    StoredInvoice,
)
from commonwatt.protocol.terms import Groups


def agree(owed: float, invoiced: float) -> bool:
    """Both sides add the same products in a different order, so they may differ by rounding alone."""
    return math.isclose(owed, invoiced, rel_tol=1e-9, abs_tol=0.001)


class Difference(NamedTuple):
    """A home's invoice that is not its bill."""

    month: str
    ru: str
    billed: float
    invoiced: float


@dataclass
class Accounts:
    """The grid's books. Keys are a month, with an RU or a group. Money is in cents."""

    groups: Groups
    ordered: dict[str, Mapping[str, float]]
    invoices: dict[tuple[str, str], StoredInvoice]
    verdicts: dict[tuple[str, str], Cleared]
    billed: dict[str, BilledMonth]
    payouts: list[Payout]
    checks: dict[tuple[str, str], StoredInvoice]

    @staticmethod
    def read(books: Shelf, groups: Groups) -> "Accounts":
        """Each amount stands in two records, which gives away damage even in a store without checksums."""
        accounts = Accounts(
            groups,
            ordered={
                month: owed for _, order in tables.ORDERS.scan(books) for month, owed in order.owed.items()
            },
            invoices={(each.month, each.ru): each for _, each in INVOICES.scan(books)},
            verdicts={(each.month, each.group): each for _, each in CLEARED.scan(books)},
            billed={each.month: each for _, each in tables.BILLED_MONTHS.scan(books)},
            payouts=[each for _, each in tables.PAYOUTS.scan(books)],
            checks={(each.month, each.ru): each for _, each in tables.CHECK_INVOICES.scan(books)},
        )
        if not all(map(accounts._follows, accounts.verdicts.values())):
            raise books.damaged("a payment does not follow from the order and the invoices")
        return accounts

    def is_invoiced(self, month: str) -> bool:
        return month not in self.billed or not self.billed[month].whole

    def owed(self, month: str, group: str) -> float:
        """What a group's invoices must add up to."""
        ordered = self.ordered[month].get(group, 0.0)
        return max(ordered - self.billed[month].cents, 0.0) if month in self.billed else ordered

    def _follows(self, verdict: Cleared) -> bool:
        if verdict.group not in self.groups or verdict.month not in self.ordered:
            return False
        claims = self.claims(verdict.month, verdict.group)
        return (
            verdict.owed == self.owed(verdict.month, verdict.group)
            and verdict.paid.items() <= claims.items()
            and agree(math.fsum(verdict.paid.values()), verdict.owed * verdict.agreed)
        )

    def claims(self, month: str, group: str) -> dict[str, float]:
        invoices = (self.invoices.get((month, ru)) for ru in self.groups[group])
        return {invoice.ru: invoice.cents for invoice in invoices if invoice}

    def disputes(self) -> list[Cleared]:
        """Each payment that is held, and each that an invoice has contradicted since."""
        found = []
        for (month, group), verdict in self.verdicts.items():
            claims = self.claims(month, group)
            if not verdict.agreed or any(claims[ru] for ru in claims.keys() - verdict.paid.keys()):
                found.append(verdict.model_copy(update={"invoiced": math.fsum(claims.values())}))
        return found + [each for payout in self.payouts for each in self._disputes_of(payout)]

    def bill_verdict(self, payout: Payout) -> Cleared:
        """Its possible bills are paid in any case. Each is rounded, so their sum may be off by half a cent each."""
        (group,), months = (
            self.groups,
            [self.billed[month] for month in payout.months if month in self.billed],
        )
        paid = {ru: float(bill.cents) for ru, bill in payout.bills.items() if ru not in payout.impossible}
        owed = math.fsum(
            self.ordered[each.month].get(group, 0.0) if each.whole else each.cents for each in months
        )
        total, ordered = math.fsum(paid.values()), len(months) == len(payout.months)
        agreed = not ordered or abs(total - owed) <= len(payout.bills) / 2 + 1e-9 * total + 0.001
        return Cleared(
            month=payout.months[-1], group=group, owed=owed, invoiced=total, agreed=agreed, paid=paid
        )

    def _disputes_of(self, payout: Payout) -> list[Cleared]:
        month, verdict = payout.months[-1], self.bill_verdict(payout)
        return [
            Cleared(month=month, group=ru, owed=0.0, invoiced=payout.bills[ru].cents, agreed=False, paid={})
            for ru in payout.impossible
        ] + ([] if verdict.agreed else [verdict])

    def differences(self) -> list[Difference]:
        return [
            Difference(own.month, ru, bill.cents, own.cents)
            for payout in self.payouts
            for ru, bill in payout.bills.items()
            if (own := self.checks.get((payout.months[-1], ru))) and (own.kwh, own.cents) != bill
        ]

    def standing(self, month: str, group: str) -> bool | None:
        """Whether a group's month is agreed. None while a part of it is open."""
        parts: list[Cleared | None] = [self.verdicts.get((month, group))] if self.is_invoiced(month) else []
        if month in self.billed:
            payout = next((each for each in self.payouts if month in each.months), None)
            parts += [self.bill_verdict(payout), *self._disputes_of(payout)] if payout else [None]
        return (
            all(part and part.agreed for part in parts)
            if all(part and part.final for part in parts)
            else None
        )

    @property
    def payments(self) -> list[Cleared]:
        return [*self.verdicts.values(), *map(self.bill_verdict, self.payouts)]

    @property
    def to_pay(self) -> float:
        return math.fsum(cents for verdict in self.payments for cents in verdict.paid.values())


class Clearing:
    def __init__(self, groups: Groups, months: tuple[str, ...], books: Books) -> None:
        self._books, self._months = books, {month: number for number, month in enumerate(months)}
        self.group_of = {ru: group for group, members in groups.items() for ru in members}
        self._numbers = {ru: number for number, ru in enumerate(self.group_of)}
        self.accounts = Accounts.read(books, groups)
        self.awaited: dict[tuple[str, str], set[str]] = {}
        """For each month and group whose deadline is running, the members that have yet to invoice."""
        for month in self.accounts.ordered:
            self._open(month)

    def owe(self, month: str, owed: Mapping[str, float]) -> None:
        self.accounts.ordered[month] = owed
        self._open(month)

    def add(self, invoice: StoredInvoice) -> Cleared | None:
        """Take a member's first invoice for a month. Returns the verdict that it came too late for, if any."""
        month, ru, group = invoice.month, invoice.ru, self.group_of[invoice.ru]
        INVOICES.put(self._books, invoice, self.row(month, ru))
        self.accounts.invoices[month, ru] = invoice
        verdict, missing = self.accounts.verdicts.get((month, group)), self.awaited.get((month, group))
        if verdict and verdict.final:
            return verdict
        if missing:
            missing.remove(ru)
        if verdict or missing == set():
            self._clear(month, group)
        return None

    def lacking(self) -> dict[str, list[str]]:
        """The months that each RU's invoice is awaited for."""
        months = defaultdict(list)
        for (month, _), missing in self.awaited.items():
            for ru in sorted(missing):
                months[ru].append(month)
        return months

    def stop_waiting(self) -> None:
        """The deadline. If the invoices at hand account for all that is owed, the other members sold nothing."""
        for month, group in list(self.awaited):
            self._clear(month, group)
        self.awaited.clear()

    def _open(self, month: str) -> None:
        for group, members in self.accounts.groups.items() if self.accounts.is_invoiced(month) else ():
            if (verdict := self.accounts.verdicts.get((month, group))) and verdict.final:
                continue
            if missing := {ru for ru in members if (month, ru) not in self.accounts.invoices}:
                self.awaited[month, group] = missing
            else:
                self._clear(month, group)

    def _clear(self, month: str, group: str) -> None:
        members, claims = self.accounts.groups[group], self.accounts.claims(month, group)
        owed, total = self.accounts.owed(month, group), math.fsum(claims.values())
        verdict = self.accounts.verdicts[month, group] = Cleared(
            month=month,
            group=group,
            owed=owed,
            invoiced=total,
            agreed=agree(owed, total),
            paid=claims if agree(owed, total) else {},
            missing=tuple(ru for ru in members if ru not in claims),
        )
        CLEARED.put(self._books, verdict, self.row(month, members[0]))
        if verdict.final:
            self.awaited.pop((month, group), None)

    def row(self, month: str, ru: str) -> int:
        return self._months[month] * len(self._numbers) + self._numbers[ru]
