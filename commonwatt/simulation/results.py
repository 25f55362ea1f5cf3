"""The result files, written from the parties' books once the market has closed."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from commonwatt.agents.folder import STORE
from commonwatt.agents.store import reading
from commonwatt.errors import RunError
from commonwatt.game.arrays import Array
from commonwatt.game.ru import Outcome, outcome
from commonwatt.output import write_csv
from commonwatt.protocol.books import BILL_ATTEMPTS, TALLY, WINDOWS, Shelf
from commonwatt.protocol.calendar import month_ends
from commonwatt.protocol.grid.clearing import Accounts
from commonwatt.protocol.messages import Trouble
from commonwatt.protocol.ru.household import Household
from commonwatt.protocol.ru.sales import sales_in
from commonwatt.protocol.terms import GRID, SFC
from commonwatt.protocol.units import to_cents
from commonwatt.runs.folder import RunFolder
from commonwatt.runs.summary import Clearing, Dispute, Injected, Summary, write_summary
from commonwatt.runs.tables import RU_COLUMNS, Row, slot_columns
from commonwatt.simulation.comparison import cases_of_run
from commonwatt.simulation.progress import SCORED, Report, counting, unreported

_SCORED_AT_ONCE = 500
"""RUs times slots. With few slots, numpy's cost is in the calls, so many RUs share each."""


def write_results(
    run: RunFolder, began: float, injected: Mapping[str, int] | None = None, report: Report = unreported
) -> Summary:
    """Write every result file. `began` is when the run did, by `time.monotonic`; `injected` counts faults."""
    from commonwatt.viewer.report import write_report

    summary = _Results(run).write_tables(began, injected, report)
    write_report(run, summary)
    write_summary(run.summary, summary)
    return summary


class _Results:
    """The totals grow as the rows are written, so that no table need be held whole."""

    def __init__(self, run: RunFolder) -> None:
        self._run, self._manifest = run, run.manifest
        self._calendar = run.manifest.terms.calendar
        self._external = set(run.manifest.external)
        self._slots = self._rounds = self._sent = self._degraded = 0
        self._cost = self._baseline = self._bought = self._imported = self._paid = self._seconds = 0.0
        self._best_round: int | None = None
        self._trouble = Trouble()
        self._left_out: Counter[str] = Counter()
        self._dropped: Counter[str] = Counter()
        self._behind: list[str] = []
        self._invoiced: dict[str, Counter[str]] = {}

    def write_tables(self, began: float, injected: Mapping[str, int] | None, report: Report) -> Summary:
        run, manifest = self._run, self._manifest
        write_csv(run.slots, slot_columns(panels=run.facility().generation is not None), self._slot_rows())
        clearing = self._clearing()
        for hub in set(manifest.terms.hubs) - {SFC, GRID}:
            with self._books(hub):
                pass  # Only its tally counts here.
        write_csv(run.rus, RU_COLUMNS, counting(self._ru_rows(), SCORED, len(manifest.names), report))
        return Summary(
            name=manifest.name,
            offers=manifest.terms.offers,
            search=manifest.sfc.search,
            rus=len(manifest.names),
            slots=self._slots,
            price=round(self._paid / self._bought, 6) if self._bought else None,
            best_round=self._best_round if self._slots == 1 else None,
            cost=self._cost,
            baseline_cost=self._baseline,
            bought_kwh=self._bought,
            grid_kwh=self._imported,
            rounds=self._rounds,
            messages=_lines(run) if run.trace.exists() else self._sent,
            degraded_slots=self._degraded,
            **self._trouble._asdict(),
            left_out=self._left_out,
            dropped=self._dropped,
            filled_slots=manifest.filled_slots,
            incomplete_books=self._behind,
            clearing=clearing,
            cases=cases_of_run(run, self._baseline, self._cost),
            market_seconds=round(self._seconds, 6),
            faults=_faults(run, injected),
            seconds=round(time.monotonic() - began, 3),
        )

    @contextmanager
    def _books(self, party: str) -> Iterator[Shelf]:
        """Opening a party's books also counts its messages."""
        with reading(self._run.party(party).path / STORE) as books:
            if tally := TALLY.get(books):
                self._sent += tally.sent
                self._dropped.update(tally.dropped)
            yield books

    def _slot_rows(self) -> Iterator[Row]:
        with self._books(SFC) as books:
            for first, window in WINDOWS.scan(books):
                self._rounds += window.rounds
                self._seconds += window.seconds
                self._trouble = Trouble.total((self._trouble, Trouble.of(window.award.endorsements)))
                for index, slot in enumerate(window.result.rows, first):
                    price = None if slot.price is None else to_cents(slot.price)
                    self._slots += 1
                    self._cost += slot.cost
                    self._baseline += slot.baseline_cost
                    self._bought += slot.bought_kwh
                    self._imported += slot.grid_kwh
                    self._paid += (price or 0) * slot.bought_kwh
                    self._best_round = slot.best_round
                    if slot.degraded:
                        self._degraded += 1
                        self._left_out.update(slot.left_out.values())
                    start = self._calendar.local(index).isoformat()
                    yield vars(slot) | {"start": start, "retail": to_cents(slot.retail), "price": price}
        if self._slots < self._calendar.slots:
            raise RunError(f"the SFC has settled only {self._slots} of {self._calendar.slots} slots")

    def _clearing(self) -> Clearing:
        with self._books(GRID) as books:
            accounts = Accounts.read(books, self._manifest.sfc.groups)
            at_bills = (attempts.trouble for _, attempts in BILL_ATTEMPTS.scan(books))
            self._trouble = Trouble.total((self._trouble, *at_bills))
        for invoice in accounts.invoices.values() if self._external else ():
            total = self._invoiced.setdefault(invoice.ru, Counter())
            total.update({"sold_kwh": invoice.kwh, "revenue": invoice.cents})
        months, _ = month_ends(self._calendar)
        standings = [accounts.standing(month, group) for month in months for group in accounts.groups]
        return Clearing(
            agreed=standings.count(True),
            disputed=[
                Dispute(month=row.month, group=row.group, owed=row.owed, invoiced=row.invoiced)
                for row in accounts.disputes()
                if row.final
            ],
            missing=standings.count(None),
            paid=accounts.to_pay,
            differing=[
                Dispute(month=row.month, group=row.ru, owed=row.billed, invoiced=row.invoiced)
                for row in accounts.differences()
            ],
        )

    def _ru_rows(self) -> Iterator[Row]:
        names, slots = self._manifest.names, self._calendar.slots
        tariff = self._run.party(GRID).inputs().arrays(slots)
        rus, step = list(names), max(_SCORED_AT_ONCE // slots, 1)
        for first in range(0, len(rus), step):
            batch = rus[first : first + step]
            scores = iter(self._scores([ru for ru in batch if ru not in self._external], tariff))
            for ru in batch:
                if ru in self._external:  # Its utility is known to itself alone.
                    yield {"name": names[ru], **self._invoiced.get(ru, {})}
                else:
                    yield {"name": names[ru], **dict(zip(Outcome._fields, next(scores), strict=True))}

    def _scores(self, rus: Sequence[str], tariff: Mapping[str, Array]) -> list[list[float]]:
        """Each RU's `Outcome`, summed over the slots."""
        slots, behaviours = self._calendar.slots, self._manifest.behaviours
        k, generation, essential, prices, offered, shares, spare = np.zeros((7, len(rus), slots))
        prices.fill(np.nan)
        for row, ru in enumerate(rus):
            home = Household(**self._run.party(ru).inputs().arrays(slots))
            k[row], generation[row], essential[row] = home.k, home.generation, home.essential
            with self._books(ru) as books:
                sales = sales_in(books)
            at = row, slice(settled := len(sales.prices))
            prices[at], offered[at], shares[at] = sales.prices, sales.offered, sales.shares
            spare[row] = home.spare(prices[row], behaviours.get(ru, "honest"))
            if settled < slots:
                self._behind.append(self._manifest.names[ru])
        fared = outcome(
            k, generation, essential, tariff["feed_in"], prices, offered, shares, spare, tariff["retail"]
        )
        totals: list[list[float]] = np.stack([values.sum(axis=1) for values in fared], axis=1).tolist()
        return totals


def _faults(run: RunFolder, injected: Mapping[str, int] | None) -> Injected | None:
    if (faults := run.manifest.faults) is None or injected is None:
        return None
    terms = run.manifest.terms
    return Injected(**injected, offline_ru_slots=faults.offline_ru_slots(terms.horizon, terms.calendar.slots))


def _lines(run: RunFolder) -> int:
    with run.trace.open("rb") as file:
        return sum(chunk.count(b"\n") for chunk in iter(lambda: file.read(2**20), b""))
