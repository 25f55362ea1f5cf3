"""A statement for people: the same words and tables for the terminal and the page."""

import math
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import groupby
from typing import NamedTuple

from commonwatt.joining.figures import (
    Dispute,
    GridStatement,
    LiveOpened,
    LiveSfcStatement,
    Metered,
    MeteredRuStatement,
    MeteredSfcStatement,
    RuMonth,
    RuStatement,
    SfcStatement,
    SfcTotals,
    Statement,
    TrusteeStatement,
)
from commonwatt.money import Money
from commonwatt.protocol.bills import FEWEST_TRADES
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.terms import Offers, Role
from commonwatt.words import counted

TITLE = "Commonwatt statement"
_OFFERS: dict[Offers, str] = {
    "blind": "Offers under three masks, which no party can read by itself",
    "masked": "Offers under masks, which cancel only in the sum of this home's group",
    "direct": "Offers in the clear, from which the SFC can work out this home's generation and k",
}
_CARRIED = f"A month with fewer than {FEWEST_TRADES} traded slots is carried over into the next month's bill."
_SENT = {
    "invoice": "A month's kWh and revenue, which only the grid can read",
    "status": "That the home is there, and how far its books go",
    "refusal": "That a question or an award broke the terms",
}
CHARTED: dict[Role, dict[str, str]] = {
    "ru": {"revenue": "revenue", "cash_gain": "above feed-in", "gain": "gain"},
    "sfc": {"cost": "cost", "baseline_cost": "grid alone"},
    "grid": {"grid_kwh": "drawn by the SFC"},
    "trustee": {"price": "price opened"},
}


class Section(NamedTuple):
    heading: str
    rows: Sequence[Sequence[str]] = ()
    """The first is the table's heading."""
    notes: Sequence[str] = ()
    words: int = 1
    """How many columns, from the left, are not numbers."""


def title(s: Statement) -> str:
    return f"{TITLE} of {s.name if s.role == 'ru' else 'the ' + s.role.replace('sfc', 'SFC')}"


def preamble(s: Statement) -> Iterator[str]:
    progress = "all settled" if s.settled_slots == s.slots else f"of which {s.settled_slots:,} settled so far"
    yield f"{s.community}: {s.offers} offers, {counted(s.slots, 'slot')}, {progress}."
    if not s.live and s.calendar.local(s.settled_slots) > datetime.now(UTC) and s.settled_slots:
        yield "This is only a simulation: the market is not live, and has settled slots that lie in the future."
    if s.fingerprint:
        yield f"Roster fingerprint: {s.fingerprint}"
    if s.dropped:
        yield "Messages dropped: " + ", ".join(f"{why} ({times:,})" for why, times in s.dropped.items())
    if s.offers == "blind":
        counts = f"Checks failed: {s.failed_checks:,}. Attempts abandoned: {s.abandoned_attempts:,}."
        yield counts + " One of the SFC, the grid and the trustee did not follow the protocol." * bool(
            s.failed_checks
        )


def sections(s: Statement) -> list[Section]:
    money = Money(s.currency)
    match s:
        case RuStatement():
            sales, left = _ru(s, money)
            return [sales, *_meter(s, money), left]
        case SfcStatement():
            return _sfc(s, money) + _meter(s, money)
        case GridStatement():
            return _grid(s, money)
    assert isinstance(s, TrusteeStatement)
    return _trustee(s, money)


def _shown(value: float | None, show: Callable[[float], str] = "{:z,.2f}".format) -> str:
    return "-" if value is None else show(value)


def _spans(starts: Sequence[str], calendar: Calendar) -> Iterator[tuple[str, str, int]]:
    """Each run of slots that follow one another: its start, its end and its length."""
    slots = [
        (int(datetime.fromisoformat(each).timestamp()) - calendar.start) // calendar.seconds
        for each in starts
    ]
    for _, group in groupby(enumerate(slots), lambda pair: pair[1] - pair[0]):
        run = [slot for _, slot in group]
        yield (
            f"{calendar.local(run[0]):%Y-%m-%d %H:%M}",
            f"{calendar.local(run[-1] + 1):%Y-%m-%d %H:%M}",
            len(run),
        )


def _meter(s: Statement, money: Money) -> list[Section]:
    if not isinstance(s, Metered):
        return []
    notes = [f"It showed {s.measured_kwh:,.2f} kWh {'exported' if s.role == 'ru' else 'of demand'}."]
    if isinstance(s, MeteredSfcStatement):
        effect = f"{'added' if s.imbalance_cost >= 0 else 'took'} {money.amount(abs(s.imbalance_cost))}"
        notes.append(
            f"The SFC declared {s.declared_kwh:,.2f} kWh. Settling the difference at the grid's prices {effect} "
            f"{'to' if s.imbalance_cost >= 0 else 'off'} its cost. A slot with no reading counts as declared."
        )
    if isinstance(s, MeteredRuStatement) and s.unmeasured_kwh:
        notes.append(
            f"{s.unmeasured_kwh:,.2f} kWh was sold in slots that have no reading, or have not ended. "
            "The shortfall and the gains leave those out."
        )
    notes.append(
        f"No reading in {counted(len(s.no_reading), 'slot')}." if s.no_reading else "No reading is lacking."
    )
    if s.estimated:
        notes.append("An estimate is an even share of what a counter rose by while it was silent.")
    kinds = {"no reading": s.no_reading, "estimated": s.estimated}
    spans = sorted((*span, kind) for kind, starts in kinds.items() for span in _spans(starts, s.calendar))
    rows = [(kind, first, end, f"{slots:,}") for first, end, slots, kind in spans]
    return [Section("Meter", [("Slots", "from", "to", "count"), *rows] if rows else (), notes, words=3)]


def _ru(s: RuStatement, money: Money) -> list[Section]:
    def row(label: str, invoice: str, of: RuMonth | RuStatement) -> tuple[str, ...]:
        amounts = (_shown(cents, money.number) for cents in (of.revenue, of.cash_gain, of.gain))
        return label, invoice, *(_shown(getattr(of, key)) for key in energy.values()), *amounts

    energy = {"sold (kWh)": "sold_kwh"} | ({"shortfall (kWh)": "shortfall_kwh"} if s.shortfall_kwh else {})
    head = ("Month", "invoice", *energy, *(f"{what} ({money.unit})" for what in CHARTED["ru"].values()))
    months = [head, *(row(each.month, each.invoice, each) for each in s.months), row("Total", "", s)]
    notes = [f"Sold {s.sold_kwh:,.2f} kWh to the SFC for {money.amount(s.revenue)}."]
    notes += _against_feed_in(s, money)
    payable = money.payable(math.fsum(money.payable(each.revenue) for each in s.months))
    if bills := [
        f"{money.amount(each.billed)} for {each.month}" for each in s.months if each.billed is not None
    ]:
        notes.append(f"The grid pays by its bills, in whole cents: {', '.join(bills)}.")
    elif payable != money.payable(s.revenue):
        notes.append(f"Each month's payment is rounded, which makes {money.amount(payable)} in all.")
    if any(each.invoice == "carried over" for each in s.months):
        notes.append(_CARRIED)
    if s.gain is not None and not isinstance(s, Metered):
        fared = "Lost {} against" if money.payable(s.gain) < 0 else "Gained {} over"
        notes.append(
            f"{fared.format(money.amount(abs(s.gain)))} selling to the grid alone, with comfort counted in."
        )
    if s.left_out_slots:
        notes.append(f"Left out of {counted(s.left_out_slots, 'slot')}, in which it sold nothing to the SFC.")
    meanings = dict.fromkeys(("bid", "offer"), _OFFERS[s.offers]) | _SENT
    sent = [(kind, f"{s.sent[kind]:,}", meaning) for kind, meaning in meanings.items() if kind in s.sent]
    left = Section("What left this home", notes=["Its books hold no count of its messages."])
    if sent:
        note = f"It made offers for {s.offered_slots:,} of the {counted(s.settled_slots, 'slot')} settled."
        left = Section(left.heading, [("Message", "sent", "what it holds"), *sent], [note], words=3)
    return [Section("Sales", months, notes, words=2), left]


def _against_feed_in(s: RuStatement, money: Money) -> Iterator[str]:
    if s.mean_price is None:
        return
    price, made = f"The mean price was {money.price(s.mean_price, 2)}", None
    if s.cash_gain is not None:
        made = f"made {money.amount(abs(s.cash_gain))} {'less' if s.cash_gain < 0 else 'more'} than feed-in would have"
    if not s.shortfall_kwh:
        yield f"{price}, which {made}." if made else f"{price}."
        return
    yield f"{price}. Of what it sold, {s.shortfall_kwh:,.2f} kWh was a shortfall, bought from the grid at retail."
    if made:
        yield f"After paying for that, it {made}."


def _sfc(s: SfcStatement, money: Money) -> list[Section]:
    def row(label: str, of: SfcTotals) -> tuple[str, ...]:
        amounts = (of.paid_to_rus, of.cost, of.baseline_cost, of.baseline_cost - of.cost)
        return label, _shown(of.bought_kwh), _shown(of.grid_kwh), *map(money.number, amounts)

    amounts = (f"{what} ({money.unit})" for what in ("to RUs", "cost", "grid alone", "saved"))
    head = ("Month", "from RUs (kWh)", "from grid (kWh)", *amounts)
    share = 1 - s.cost / s.baseline_cost if s.baseline_cost > 0 else None
    saved = "" if share is None else f" ({abs(share):.1%} {'saved' if share >= 0 else 'more'})"
    notes = [
        f"Paid {money.amount(s.cost)}, against {money.amount(s.baseline_cost)} from the grid alone{saved}."
    ]
    if s.fees:
        notes.append(f"That includes {money.amount(s.fees)} in fees to the grid, on the energy from RUs.")
    if s.generation_kwh:
        notes.append(
            f"Its own panels gave {s.generation_kwh:,.2f} kWh. Both costs, and the energy from the grid, "
            "are net of what it exported."
        )
    if s.missed_slots:
        notes.append(f"An RU was missing, or refused, in {counted(s.missed_slots, 'slot')}.")
    if isinstance(s, LiveSfcStatement) and s.missed:
        notes.append(f"Missed {counted(len(s.missed), 'slot')} that had begun, the first at {s.missed[0]}.")
    if isinstance(s, LiveSfcStatement) and s.no_tariff:
        notes.append(
            f"The grid had no tariff for {counted(len(s.no_tariff), 'slot')}, the first at {s.no_tariff[0]}. "
            "Those had no trade, and what was drawn in them is in no cost."
        )
    if s.unsearchable:
        notes.append(
            f"No trade in {counted(len(s.unsearchable), 'slot')}, the first at {s.unsearchable[0]}: "
            "the demand was more than a blind search can weigh at that slot's tariff."
        )
    if s.min_sellers and s.settled_slots and not s.bought_kwh:
        notes.append(
            f"Nothing was bought. A price needs {s.min_sellers:,} RUs that sell at it (min_sellers)."
        )
    return [Section("Cost", [head, *(row(each.month, each) for each in s.months), row("Total", s)], notes)]


def _grid(s: GridStatement, money: Money) -> list[Section]:
    head = ("Month", "RU", "status", "sold (kWh)", f"invoiced ({money.unit})", f"pay ({money.unit})")
    rows = [
        (
            p.month,
            p.ru,
            p.status,
            _shown(p.sold_kwh),
            _shown(p.invoiced, money.number),
            money.number(p.payable),
        )
        for p in s.payments
    ]
    net = ", net of its exports" if any(kwh and kwh < 0 for kwh in s.by_slot["grid_kwh"]) else ""
    notes = [f"Pay {money.amount(s.payable)} in all. The SFC drew {s.grid_kwh:,.2f} kWh from the grid{net}."]
    if s.fees:
        notes.append(f"The SFC owes the grid {money.amount(s.fees)} in fees on the energy to be paid for.")
    if money.payable(s.to_pay) != s.payable:
        notes.append(f"Each payment is rounded. Before that, they come to {money.amount(s.to_pay)}.")
    if any(each.status == "waiting" for each in s.payments):
        ended = "its last slot has ended, and " * s.live
        waits = "An invoice waits until its group's can be checked against what the SFC owes."
        notes.append(
            f"A bill waits until {ended}the three have computed it." if s.offers == "blind" else waits
        )
    if any(each.status == "carried over" for each in s.payments):
        notes.append(_CARRIED)
    notes += [
        f"{p.month}: {p.ru} invoiced {money.amount(p.invoiced)}, but pay its bill of {money.amount(p.billed)}."
        for p in s.payments
        if p.billed is not None and p.invoiced is not None and p.billed != p.invoiced and p.status == "pay"
    ]
    return [
        Section("Whom to pay", [head, *rows] if rows else (), notes, words=3),
        Section("Disputed", notes=[_dispute(each, money) for each in s.disputed] or ["Nothing."]),
    ]


def _dispute(dispute: Dispute, money: Money) -> str:
    def some(names: list[str]) -> str:
        return ", ".join(names[:5]) + " and others" * (len(names) > 5)

    if dispute.cause == "impossible bill":
        return f"{dispute.month}: no honest offers give the bill of {some(dispute.rus)}. Hold that payment."
    if dispute.cause == "bills":
        amounts = f"come to {money.amount(dispute.invoiced)}, but the SFC's order is for {money.amount(dispute.owed)}"
        return f"{dispute.month}: the bills to pay {amounts}. They follow from the awards that it signed."
    advice = "Hold the payment."
    if dispute.paid:
        advice = "An invoice came after all that is owed had been shared out. Do not pay it."
    elif dispute.missing:
        advice = f"Hold the payment: there is no invoice from {some(dispute.missing)}."
    amounts = f"invoiced {money.amount(dispute.invoiced)}, but the SFC owes {money.amount(dispute.owed)}"
    if money.payable(dispute.invoiced) == money.payable(dispute.owed):
        amounts += f", which differs by {abs(dispute.invoiced - dispute.owed):.3f} cents"
    return f"{dispute.month}: {some(dispute.rus)} {amounts}. {advice}"


def _trustee(s: TrusteeStatement, money: Money) -> list[Section]:
    months = [("Month", "slots", "with a trade", "prices", "offered at them (kWh)", "SFC's demand (kWh)")]
    for month, group in groupby(s.opened, lambda each: each.start[:7]):
        slots = list(group)
        prices = [each.price for each in slots if each.price is not None]
        span = money.prices(min(prices), max(prices)) if prices else "-"
        supply, demand = sum(each.supply_kwh for each in slots), sum(each.demand_kwh for each in slots)
        months.append((month, f"{len(slots):,}", f"{len(prices):,}", span, _shown(supply), _shown(demand)))
    absent = [(each.ru, each.reason, f"{each.slots:,}") for each in s.left_out]
    checks = [
        f"{each.start}: a total or a bid was out of range, so one bit was opened for each home. "
        f"It named {', '.join(each.culprits) or 'nobody'}."
        for each in s.checks
    ]
    return [
        Section("What was opened", months, ["One price and one total a slot: the CSV lists each.", *checks]),
        *_tariff([each for each in s.opened if isinstance(each, LiveOpened)], money),
        Section(
            "Left out", [("RU", "why", "slots"), *absent] if absent else (), () if absent else ["Nobody."], 2
        ),
    ]


def _tariff(opened: list[LiveOpened], money: Money) -> list[Section]:
    months = [("Month", "retail", "feed-in", "slots with none", "slots missed")]
    for month, group in groupby(opened, lambda each: each.start[:7]):
        slots = list(group)
        known = [(each.retail, each.feed_in) for each in slots if each.retail is not None]
        retail, feed_in = (
            (money.prices(min(each), max(each)) for each in zip(*known, strict=True)) if known else "--"
        )
        months.append(
            (
                month,
                retail,
                feed_in,
                f"{len(slots) - len(known):,}",
                f"{sum(each.missed for each in slots):,}",
            )
        )
    note = "As the grid announced it. Nothing pins it in advance, so check the CSV against the supplier's prices."
    return [Section("Tariff", months, [note], words=3)] if opened else []
