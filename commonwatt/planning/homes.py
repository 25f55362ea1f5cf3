"""A page for each home, to be handed to that home alone. It holds nothing on any other."""

from collections.abc import Iterator
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from commonwatt.charts import page
from commonwatt.game.arrays import Array
from commonwatt.money import Money
from commonwatt.planning import wording
from commonwatt.planning.assessment import SCHEMES, Assessment
from commonwatt.planning.wording import TITLES
from commonwatt.protocol.calendar import Calendar

_ABOUT_BILLS = (
    "A bill is what you pay for power, less what you earn from any that you sell. Below zero, you earn more than "
    "you pay. Standing charges and the cost of running the scheme are not counted. “Your share” is an equal part of "
    "what the shared facilities save. You get it only if the building decides to pass that saving on. Each "
    "amount is rounded by itself, so sums can differ in the last digit."
)
_ABOUT_SCHEMES = (
    f"The building's plan explains each. “{TITLES['game-response']}” assumes that homes use less."
)


class Months(NamedTuple):
    """One home under the leading scheme. Each is in cents, by month."""

    before: Array
    after: Array
    facility_share: Array
    """An equal share of the facility's saving."""
    saving: Array
    """On its own bill, and by that share."""


def months_of(assessment: Assessment, home: int) -> Months:
    before, after = assessment.bills["none"], assessment.bills[assessment.lead]
    share = (before.facility - after.facility) / len(before.homes)
    return Months(
        before.homes[home], after.homes[home], share, before.homes[home] - after.homes[home] + share
    )


class HomePages:
    def __init__(self, assessment: Assessment) -> None:
        self._assessment, self._scenario = assessment, assessment.scenario
        self._money, self._months = Money(self._scenario.currency), assessment.building.months
        self._labels = [
            _label(month, slots, self._scenario.calendar) for month, slots in self._months.items()
        ]
        self._meaning = f"{TITLES[assessment.lead]}: {wording.meanings(assessment)[assessment.lead]}"

    def html(self, home: int) -> str:
        scenario, months = self._scenario, months_of(self._assessment, home)
        source = f"For this home alone. From the plan for {scenario.name}, {wording.period(scenario)}."
        parts: list[page.Part] = [
            page.paragraph(_answer(self._assessment, months, self._money), "answer"),
            *(page.paragraph(caution, "warning") for caution in wording.cautions(scenario, batteries=False)),
            page.paragraph(source, "source"),
            page.heading("Month by month"),
            page.paragraph(self._meaning),
            self._chart(months),
            self._by_month(months),
            page.paragraph(_ABOUT_BILLS, "source"),
            page.heading("What each way of sharing would save you"),
            self._by_scheme(home),
            page.paragraph(_ABOUT_SCHEMES, "source"),
        ]
        return page.render(f"What sharing would mean for {scenario.rus[home].name}", parts)

    def _chart(self, months: Months) -> page.Chart:
        bars = {"On your own bill": months.before - months.after, "Your share": months.facility_share}
        names, money = list(self._months), self._money
        series = [
            page.Series(name, names, (cents / money.cents).tolist(), "bar") for name, cents in bars.items()
        ]
        return page.Chart("Month", f"Saved ({money.unit})", series)

    def _by_month(self, months: Months) -> page.Markup:
        amounts = zip([*self._labels, "Total"], [*np.transpose(months), np.sum(months, axis=1)], strict=True)
        head = ("Month", *_in(self._money, "Bill before", "Bill after", "Your share", "Saved in all"))
        return page.table(
            [head, *((label, *map(self._money.number, row)) for label, row in amounts)], "narrow"
        )

    def _by_scheme(self, home: int) -> page.Markup:
        rows = [("", *_in(self._money, "On your own bill", "Your share", "Saved in all"))]
        for scheme in SCHEMES[1:]:
            saved = self._assessment.savings[scheme]
            own, share = saved.homes[home], saved.equal_share
            rows.append((TITLES[scheme], *map(self._money.number, (own, share, own + share))))
        return page.table(rows, "narrow")


def _in(money: Money, *headings: str) -> Iterator[str]:
    return (f"{heading} ({money.unit})" for heading in headings)


def _label(month: str, slots: range, calendar: Calendar) -> str:
    first, end = calendar.local(slots.start), calendar.local(slots.stop)
    whole = (first - timedelta(minutes=calendar.minutes)).month != first.month != end.month
    return month if whole else f"{month} (part)"


def _answer(assessment: Assessment, months: Months, money: Money) -> str:
    totals = np.sum(months, axis=1)
    before, after = (f"{'a credit of ' * bool(cents < 0)}{money.amount(abs(cents))}" for cents in totals[:2])
    share, saving = map(money.amount, totals[2:])
    change = (
        f"left your electricity bill at {before}"
        if before == after
        else f"taken your electricity bill from {before} to {after}"
    )
    return (
        f"{wording.SUBJECTS[assessment.lead]} would have {change} {wording.over(assessment.scenario)}. "
        f"An equal share of the facilities' saving is worth {share} to you. In all, you would have saved {saving}."
    )
