"""One party's account of the market, from its own folder alone."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from commonwatt.agents.folder import STORE, Folder, Inputs, Party
from commonwatt.agents.store import reading
from commonwatt.errors import InputError
from commonwatt.game.arrays import Array
from commonwatt.game.cost import grid_cost
from commonwatt.game.ru import outcome
from commonwatt.hosting.parties import as_bad_input, parties_in
from commonwatt.joining import pinning
from commonwatt.joining.figures import (
    Dispute,
    GridStatement,
    LeftOut,
    LiveOpened,
    LiveSfcStatement,
    MeteredRuStatement,
    MeteredSfcStatement,
    Opened,
    Payment,
    RangeCheck,
    RuMonth,
    RuStatement,
    SfcMonth,
    SfcStatement,
    Statement,
    TrusteeStatement,
)
from commonwatt.joining.invitation import read_invitation
from commonwatt.joining.request import SECRETS
from commonwatt.joining.roster import fingerprint
from commonwatt.money import Money
from commonwatt.protocol import books as tables
from commonwatt.protocol.bills import Periods
from commonwatt.protocol.books import Shelf
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.grid.clearing import Accounts
from commonwatt.protocol.live.readings import read_so_far
from commonwatt.protocol.messages import Trouble
from commonwatt.protocol.ru.household import Household
from commonwatt.protocol.ru.sales import sales_in
from commonwatt.protocol.terms import GridSetup
from commonwatt.protocol.units import PER_CENT, to_cents


def read_statement(path: Path) -> Statement:
    """The party may be running. Nothing in its folder is locked or changed."""
    names: dict[str, str] = {}
    if pinning.has_joined(path):
        pinning.pinned_digest(path)
        names = read_invitation(path).names
    (party,) = parties_in([path])
    if party.setup.role == "observer" or getattr(party.setup, "external", False):
        raise InputError(
            f"{path}: keeps no books; give the folder of the SFC, the grid, the trustee or an RU"
        )
    with as_bad_input(), reading(path / STORE) as books:
        if (path / SECRETS).exists():
            Folder(path).check_binding(books, Folder(path).secrets())
        reader = _Reader(party, Folder(path).inputs(), books, names)
        return {"ru": reader.ru, "sfc": reader.sfc, "grid": reader.grid, "trustee": reader.trustee}[
            party.setup.role
        ]()


@dataclass(frozen=True)
class _Reader:
    party: Party
    inputs: Inputs
    books: Shelf
    names: Mapping[str, str]
    """Only a joined folder knows the RUs' names. Any other goes by their ids."""

    @property
    def _calendar(self) -> Calendar:
        return self.party.terms.calendar

    @property
    def _tally(self) -> tables.Tally:
        return tables.TALLY.get(self.books) or tables.Tally()

    def _name(self, ru: str) -> str:
        return self.names.get(ru, ru)

    def _common(self, settled: int, **columns: Array) -> dict[str, Any]:
        party, books = self.party, self.books
        troubles = [
            *(sale.trouble for _, sale in tables.SALES.scan(books)),
            *(Trouble.of(each.endorsements) for _, each in tables.OUTCOMES.scan(books)),
            *(each.trouble for _, each in tables.BILL_ATTEMPTS.scan(books)),
        ]
        if (signed := tables.SIGNED.get(books)) and (first := self._calendar.index(signed.slot)) is not None:
            unsettled = None if tables.OUTCOMES.get(books, first) else tables.ATTEMPTS.get(books, first)
            troubles += [unsettled.trouble] if unsettled else []
        return Trouble.total(troubles)._asdict() | {
            "role": party.setup.role,
            "name": party.name,
            "community": party.terms.community,
            "fingerprint": fingerprint(party.keyring.roster) if party.keyring else None,
            "offers": party.terms.offers,
            "currency": party.terms.currency,
            "slots": self._calendar.slots,
            "settled_slots": settled,
            "dropped": {why: times for why, times in self._tally.dropped.items() if why != "stale"},
            "live": party.terms.live,
            "calendar": self._calendar,
            "by_slot": {key: list(map(_known, values.tolist())) for key, values in columns.items()},
        }

    def _months(self, settled: int) -> Iterator[tuple[str, slice]]:
        """Those that have begun."""
        for month, slots in self._calendar.months().items():
            if slots.start < settled:
                yield month, slice(slots.start, slots.stop)

    def _starts(self, slots: Iterable[int]) -> list[str]:
        return [self._calendar.local(slot).isoformat() for slot in slots]

    def _measured(self, settled: int) -> tuple[Array, dict[str, Any]]:
        """Each slot's reading or NaN, and what a statement says of them."""
        kwh, estimated = read_so_far(self.books, settled)
        ended = max(int(time.time() - self._calendar.start) // self._calendar.seconds, 0)
        return kwh, {
            "no_reading": self._starts(np.flatnonzero(np.isnan(kwh[:ended])).tolist()),
            "estimated": self._starts(estimated),
            "measured_kwh": float(np.nansum(kwh)),
        }

    def ru(self) -> RuStatement:
        sales = sales_in(self.books)
        settled = len(sales.prices)
        if self.party.terms.live:
            retail, feed_in = self._tariff(settled)
            sales = sales._replace(retail=retail, feed_in=feed_in)
        # Without a trade nothing is gained, whatever the feed-in price was.
        export = np.where(np.isnan(sales.prices), 0.0, sales.feed_in)
        sold, keys = (sales.prices, sales.offered, sales.shares), ("gain", "cash_gain", "shortfall_kwh")
        if self.inputs.metering:
            spare, metered = self._measured(settled)
            fared = outcome(0.0, np.nan_to_num(spare), 0.0, export, *sold, spare, sales.retail)
            unknown = np.isnan(spare) & (fared.sold_kwh > 0)
            fared = fared._replace(gain=fared.cash_gain)  # It has no k to value its comfort by.
            fared = fared._replace(**{key: np.where(unknown, np.nan, getattr(fared, key)) for key in keys})
        else:
            series = self.inputs.arrays(self._calendar.slots)
            home = Household(**{key: values[:settled] for key, values in series.items()})
            lacks = home.spare(sales.prices, getattr(self.party.setup, "behaviour", "honest"))
            fared = outcome(home.k, home.generation, home.essential, export, *sold, lacks, sales.retail)
        amounts = {key: getattr(fared, key) for key in ("sold_kwh", "revenue", *keys)}
        add_up = np.nansum if self.inputs.metering else np.sum
        names, periods = list(self._calendar.months()), Periods(self._calendar)
        bills = {
            names[number]: bill.cents
            for number, bill in tables.OWN_BILLS.scan(self.books)
            if number < len(names)
        }
        received = {month for _, month in tables.RECEIPTS.scan(self.books)} | bills.keys()
        for first, sale in tables.SALES.scan(self.books):
            periods.add_window(first, sale.shares if sale.billed else ())

        def invoice(month: str, span: slice) -> Any:
            if month in periods.carried:
                return "carried over"
            return "received" if month in received else "not due" if span.stop > settled else "not received"

        def totals(span: slice) -> dict[str, Any]:
            sums = {key: float(add_up(values[span])) for key, values in amounts.items()}
            sums["mean_price"] = sums["revenue"] / sums["sold_kwh"] if sums["sold_kwh"] else math.nan
            return {key: _known(value) for key, value in sums.items()}

        months = [
            RuMonth(month=month, invoice=invoice(month, span), billed=bills.get(month), **totals(span))
            for month, span in self._months(settled)
        ]
        columns = {"price": sales.prices, "feed_in": sales.feed_in, "offered_kwh": sales.offered}
        columns |= (
            amounts | {"retail": sales.retail} | ({"export_kwh": spare} if self.inputs.metering else {})
        )
        fields = self._common(settled, **columns) | totals(slice(None))
        fields |= {"left_out_slots": sales.left_out_slots, "offered_slots": sales.answered_slots}
        fields |= {"months": months, "sent": self._tally.kinds}
        if not self.inputs.metering:
            return RuStatement(**fields)
        return MeteredRuStatement(**fields, **metered, unmeasured_kwh=float(fared.sold_kwh[unknown].sum()))

    def sfc(self) -> SfcStatement:
        rows = [row for _, window in tables.WINDOWS.scan(self.books) for row in window.result.rows]
        keys = ("demand_kwh", "bought_kwh", "grid_kwh", "cost", "baseline_cost")
        columns = {key: np.array([getattr(row, key) for row in rows], float) for key in keys}
        price = np.array([row.price for row in rows], float) / PER_CENT
        columns["paid_to_rus"] = np.nan_to_num(price) * columns["bought_kwh"]
        columns["generation_kwh"] = np.array([row.generation_kwh or 0.0 for row in rows], float)
        columns["fees"] = self.party.terms.fee * columns["bought_kwh"]
        live: dict[str, Any] = {
            key: self._starts(at for at, row in enumerate(rows) if row.missed == why)
            for key, why in (("missed", "late"), ("no_tariff", "no tariff"))
        }
        beside = {}
        if self.inputs.metering:
            measured, said = self._measured(len(rows))
            beside = {"declared_kwh": columns["demand_kwh"], "measured_kwh": measured}
            settled = self._as_measured(columns, measured)
            live |= said | {"declared_kwh": math.fsum(columns["demand_kwh"])}
            live["imbalance_cost"] = math.fsum(settled["cost"] - columns["cost"])
            columns |= settled
        kind = MeteredSfcStatement if beside else LiveSfcStatement if self.party.terms.live else SfcStatement

        def totals(span: slice) -> dict[str, Any]:
            return {key: math.fsum(values[span]) for key, values in columns.items()}

        return kind(
            **self._common(len(rows), price=price, **columns, **beside),
            **(live if self.party.terms.live else {}),
            **totals(slice(None)),
            degraded_slots=sum(row.degraded for row in rows),
            unsearchable=self._starts(at for at, row in enumerate(rows) if row.unsearchable),
            missed_slots=sum(
                bool(row.left_out) if row.unsearchable or row.missed else row.degraded for row in rows
            ),
            min_sellers=blind.min_sellers if (blind := self.party.terms.blind) else None,
            months=[SfcMonth(month=month, **totals(span)) for month, span in self._months(len(rows))],
        )

    def _tariff(self, slots: int) -> Array:
        """A live market's retail and feed-in, in cents, with NaN where the grid had none."""
        prices = np.full((2, self._calendar.slots), np.nan)
        for first, row in tables.TARIFFS.scan(self.books):
            prices[:, first : first + len(row.retail)] = row.retail, row.feed_in
            prices[:, [first + at for at in row.unpriced]] = np.nan
        return np.asarray(prices[:, :slots] / PER_CENT)

    def _as_measured(self, cleared: Mapping[str, Array], measured: Array) -> dict[str, Array]:
        """The SFC takes what it bought. It draws the rest of its true demand from the grid, or exports what is over."""
        retail, feed_in = np.nan_to_num(self._tariff(len(measured)))
        rest = measured - cleared["bought_kwh"]
        settled = {
            "demand_kwh": measured,
            "grid_kwh": rest,
            "cost": cleared["paid_to_rus"] + cleared["fees"] + grid_cost(rest, retail, feed_in),
            "baseline_cost": grid_cost(measured, retail, feed_in),
        }
        return {key: np.where(np.isnan(measured), cleared[key], values) for key, values in settled.items()}

    def grid(self) -> GridStatement:
        assert isinstance(self.party.setup, GridSetup)
        groups = self.party.setup.groups
        drawn = np.array(
            [kwh for _, order in tables.ORDERS.scan(self.books) for kwh in order.grid_kwh], float
        )
        accounts, money = Accounts.read(self.books, groups), Money(self.party.terms.currency)
        periods, payments = Periods(self._calendar), list[Payment]()
        for first, each in tables.OUTCOMES.scan(self.books):
            periods.add_window(first, each.shares if each.endorsements else ())
        payouts = {payout.months[-1]: payout for payout in accounts.payouts}
        for month, slots in self._calendar.months().items():
            for group, ru in ((group, ru) for group, members in groups.items() for ru in members):
                invoice, verdict = accounts.invoices.get((month, ru)), accounts.verdicts.get((month, group))
                if accounts.is_invoiced(month) and (invoice or slots.stop <= len(drawn)):
                    payments.append(_payment(month, self._name(ru), invoice, verdict, money))
                if month in accounts.billed or month in payouts:
                    own = accounts.checks.get((month, ru))
                    row = Payment(
                        month=month,
                        ru=self._name(ru),
                        sold_kwh=None,
                        invoiced=own.cents if own else None,
                        status="carried over" if month in periods.carried else "waiting",
                        payable=0,
                    )
                    payments.append(_billed(row, ru, payouts[month], money) if month in payouts else row)
        return GridStatement(
            **self._common(len(drawn), grid_kwh=drawn),
            grid_kwh=math.fsum(drawn),
            to_pay=accounts.to_pay,
            payable=money.payable(math.fsum(each.payable for each in payments)),
            fees=self.party.terms.fee
            * math.fsum(each.sold_kwh or 0 for each in payments if each.status == "pay"),
            payments=payments,
            disputed=[self._dispute(each, accounts) for each in accounts.disputes()],
        )

    def _dispute(self, row: tables.Cleared, accounts: Accounts) -> Dispute:
        of_invoices = (verdict := accounts.verdicts.get((row.month, row.group))) and verdict.owed == row.owed
        return Dispute(
            month=row.month,
            rus=list(map(self._name, accounts.groups.get(row.group, [row.group]))),
            owed=row.owed,
            invoiced=row.invoiced,
            missing=[] if row.final else list(map(self._name, row.missing)),
            paid=row.agreed,
            cause="invoices" if of_invoices else "bills" if row.paid else "impossible bill",
        )

    def trustee(self) -> TrusteeStatement:
        opened: list[Opened] = []
        left_out: dict[str, Counter[str]] = defaultdict(Counter)
        missed: set[int] = set()
        for first, each in tables.OUTCOMES.scan(self.books):
            slots = zip(each.prices, each.supply_kwh, each.demand_kwh, strict=True)
            opened += [
                Opened(
                    start=self._calendar.local(slot).isoformat(),
                    price=None if price is None else to_cents(price),
                    supply_kwh=supply,
                    demand_kwh=demand,
                    rus_left_out=len(each.left_out),
                )
                for slot, (price, supply, demand) in enumerate(slots, first)
            ]
            missed.update(range(first, first + (each.missed or 0)))
            for ru, reason in each.left_out.items():
                left_out[ru][reason] += len(each.slots)
        keys = ["price", "supply_kwh", "demand_kwh"]
        if self.party.terms.live:
            keys += ["retail", "feed_in"]
            opened = [
                LiveOpened(**dict(row), retail=_known(retail), feed_in=_known(feed_in), missed=slot in missed)
                for slot, (row, retail, feed_in) in enumerate(
                    zip(opened, *self._tariff(len(opened)), strict=True)
                )
            ]
        columns = {key: np.array([getattr(each, key) for each in opened], float) for key in keys}
        return TrusteeStatement(
            **self._common(len(opened), **columns),
            opened=opened,
            left_out=[
                LeftOut(ru=self._name(ru), reason=reason, slots=slots)
                for ru, reasons in left_out.items()
                for reason, slots in reasons.items()
            ],
            checks=[
                RangeCheck(
                    start=self._calendar.local(first).isoformat(),
                    culprits=list(map(self._name, each.culprits)),
                )
                for first, each in tables.CHECKS.scan(self.books)
            ],
        )


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def _billed(row: Payment, ru: str, payout: tables.Payout, money: Money) -> Payment:
    bill, paid = payout.bills[ru], ru not in payout.impossible
    status, payable = ("pay", money.payable(bill.cents)) if paid else ("disputed", 0)
    return row.model_copy(
        update={"sold_kwh": bill.kwh, "billed": bill.cents, "status": status, "payable": payable}
    )


def _payment(
    month: str, name: str, invoice: tables.StoredInvoice | None, verdict: tables.Cleared | None, money: Money
) -> Payment:
    if invoice is None:
        return Payment(month=month, ru=name, sold_kwh=None, invoiced=None, status="no invoice", payable=0)
    paid = verdict and verdict.agreed and (invoice.ru in verdict.paid or not invoice.cents)
    return Payment(
        month=month,
        ru=name,
        sold_kwh=invoice.kwh,
        invoiced=invoice.cents,
        status="pay" if paid else "disputed" if verdict else "waiting",
        payable=money.payable(invoice.cents) if paid else 0,
    )
