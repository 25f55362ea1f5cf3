"""The few lines that end a run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from commonwatt.cli.terminal import plain, quoted, table
from commonwatt.money import Money
from commonwatt.words import counted

if TYPE_CHECKING:
    from commonwatt.protocol.terms import Terms
    from commonwatt.runs.folder import RunFolder
    from commonwatt.runs.summary import Dispute, Injected, Summary

_RUS_SHOWN = 20
_RU_HEADINGS = {
    "sold_kwh": "sold (kWh)",
    "shortfall_kwh": "shortfall (kWh)",
    "revenue": "revenue ({})",
    "cash_gain": "above feed-in ({})",
    "gain": "gain ({})",
}
_FATES = ("lost", "duplicated", "reordered", "delayed")
_LEFT_OUT = {
    "silent": "silent past the timeout",
    "away": "known to be away",
    "refused": "refused a question",
    "impossible": "an impossible sum",
    "unpinned": "the three did not agree on the bids",
}
_LEAKS = {
    "direct": "the SFC can infer each RU's k and generation",
    "masked": "the SFC sees each group's supply curve, which gives away values of k, unnamed",
}
_LEAKS_AT_ONE_PRICE = {
    "direct": "the SFC sees what each RU has to spare in each slot",
    "masked": "the SFC sees what each group has to spare in each slot, however few of its members sell",
}


def describe_run(folder: Path) -> str:
    """What the files of a finished run say."""
    from commonwatt.runs.folder import RunFolder
    from commonwatt.runs.summary import read_summary

    run = RunFolder(folder)
    summary, money = read_summary(run.summary), Money(run.manifest.terms.currency)
    sections = [
        _headline(summary, run.manifest.terms, _has_panels(run), money),
        _cases(summary, money),
        _rus(run, money),
        "\n".join([*_why_no_trade(summary, run), *_notes(summary, run.manifest.names, money), _privacy(run)]),
        _files(run),
    ]
    return "\n\n".join(filter(None, sections))


def _has_panels(run: RunFolder) -> bool:
    from commonwatt.agents.folder import FolderError

    try:
        return run.facility().generation is not None
    except FolderError:
        return False  # The SFC's folder is elsewhere.


def _saved(cost: float, baseline: float, money: Money) -> str:
    if baseline <= 0:
        return f"{money.amount(baseline - cost)} saved"
    return f"{abs(1 - cost / baseline):.1%} {'saved' if cost <= baseline else 'more'}"


def _headline(s: Summary, terms: Terms, panels: bool, money: Money) -> str:
    one, blind, agreed = s.slots == 1, s.offers == "blind", terms.agreement.sets_price
    if s.price is None:
        price = "none: there was no trade"
    elif one:
        price = money.price(s.price) + (
            "" if s.best_round is None or agreed else f", best at round {s.best_round}"
        )
    else:
        price = f"{money.price(s.price, 2)} on average"
    if terms.fee and s.price is not None:
        price += f", plus a fee of {money.price(terms.fee)}"
    if money.currency:
        cost, baseline = money.amount(s.cost), money.amount(s.baseline_cost)
    elif one:  # As the paper prints it.
        cost, baseline = f"{s.cost:.4f} cents", f"{s.baseline_cost:.2f}"
    else:
        cost, baseline = money.amount(s.cost), money.number(s.baseline_cost)
    net = ", net of exports" if panels else ""
    rounds = counted(s.rounds, "round") + (" on secret shares" if blind else "")
    rows = [
        ("Price", price),
        (
            "Cost",
            f"{cost}, against {baseline} from the grid alone ({_saved(s.cost, s.baseline_cost, money)})",
        ),
        ("Energy", f"{s.bought_kwh:,.2f} kWh from RUs, {s.grid_kwh:,.2f} kWh from the grid{net}"),
        ("Search", f"{rounds}, {counted(s.messages, 'message')}, {s.seconds:.1f} s"),
    ]
    size = f"{counted(s.rus, 'RU')}, {counted(s.slots, 'slot')}"
    how = f"at {money.price_rule(terms.price)}" if agreed else s.search
    return f"{plain(s.name)}: {size}, {s.offers} offers, {how}\n\n{table(rows, left=2)}"


def _cases(s: Summary, money: Money) -> str:
    if not s.cases:
        return ""
    cases = [
        ("grid only", "", s.cases.grid_only),
        ("battery only", "same policy, no RUs", s.cases.battery_only),
        ("game only", "exact solver, all RUs", s.cases.game_only),
        ("both", "this run", s.cases.both),
    ]
    rows = [
        (label, how, money.number(cost), _saved(cost, s.baseline_cost, money))
        for label, how, cost in cases
        if cost is not None
    ]
    return table([("Case", "", f"cost ({money.unit})", ""), *rows], left=2)


def _rus(run: RunFolder, money: Money) -> str:
    from commonwatt.runs.tables import read_table

    rus = read_table(run.rus, ("name", *_RU_HEADINGS))
    short = any(ru["shortfall_kwh"] for ru in rus)
    keys = [key for key in _RU_HEADINGS if short or key not in ("shortfall_kwh", "cash_gain")]

    def cell(ru: Mapping[str, float | None], key: str) -> str:
        return (
            "-" if (value := ru[key]) is None else (Money() if key.endswith("kwh") else money).number(value)
        )

    head = ("RU", *(_RU_HEADINGS[key].format(money.unit) for key in keys))
    rows = [(ru["name"], *(cell(ru, key) for key in keys)) for ru in rus[:_RUS_SHOWN]]
    more = f"\n  and {len(rus) - _RUS_SHOWN:,} more in rus.csv" if len(rus) > _RUS_SHOWN else ""
    return table([head, *rows]) + more


def _why_no_trade(s: Summary, run: RunFolder) -> Iterator[str]:
    if s.price is None and s.degraded_slots < s.slots and (cause := run.why_no_trade()):
        yield f"No trade: {cause}."


def _notes(s: Summary, names: Mapping[str, str], money: Money) -> Iterator[str]:
    blind = s.offers == "blind"
    if s.failed_checks:
        yield (
            f"Checks failed: {s.failed_checks:,}. One of the SFC, the grid and the trustee did not follow the "
            "protocol. No wrong price was used."
        )
    if s.abandoned_attempts:
        yield f"Attempts abandoned: {s.abandoned_attempts:,}, after a restart or a failed check."
    if s.faults:
        yield f"Faults injected: {_faults(s.faults)}."
    if s.degraded_slots:
        who = "RUs" if s.offers == "blind" else "Groups"
        causes = ", ".join(
            f"{_LEFT_OUT.get(why, plain(why))} ({times:,})" for why, times in s.left_out.items()
        )
        otherwise = (
            "A check failed, or a total was out of range." if blind else "RUs refused the SFC's questions."
        )
        detail = f"{who} left out: {causes}." if causes else otherwise
        yield f"Degraded: {s.degraded_slots:,} of {counted(s.slots, 'slot')}. {detail}"
    if dropped := {why: times for why, times in s.dropped.items() if why != "stale"}:
        yield "Messages dropped: " + ", ".join(f"{why} ({times:,})" for why, times in dropped.items())
    for place, slots in s.filled_slots.items():
        yield f"Gaps filled: {counted(slots, 'slot')} of {plain(place)}"
    for row in s.clearing.disputed[:5]:
        yield f"Disputed: {_dispute(row, blind, names, money)}"
    for row in s.clearing.differing[:5]:
        amounts = (
            f"invoiced {money.amount(row.invoiced)} for {row.month}, and its bill is {money.amount(row.owed)}"
        )
        yield f"Differing invoice: {plain(names[row.group])} {amounts}. The grid pays the bill."
    if missing := s.clearing.missing:
        yield f"Not cleared: the grid lacks {'bills or ' * blind}invoices for {counted(missing, 'monthly total')}."
    if behind := s.incomplete_books:
        yield f"Incomplete books: {counted(len(behind), 'RU')}, such as {plain(behind[0])}, left before the last award."


def _dispute(row: Dispute, blind: bool, names: Mapping[str, str], money: Money) -> str:
    amounts = f"{money.amount(row.invoiced)} for {row.month}, against {money.amount(row.owed)} owed"
    if not blind:
        return f"{plain(row.group)} invoiced {amounts}. The grid holds the payment."
    if row.group in names:
        return f"the bill of {plain(names[row.group])} for {row.month} is impossible. The grid holds that payment."
    return f"the RUs claim {amounts}. The grid's statement says whom it pays."


def _privacy(run: RunFolder) -> str:
    from commonwatt.scenario.tables import Market

    offers, needed = run.manifest.terms.offers, Market().min_sellers
    if offers == "blind":
        return "Privacy: only one price and one total were opened a slot. No one party saw the supply curve."
    leak = f"Privacy: {(_LEAKS_AT_ONE_PRICE if run.manifest.terms.agreement.sets_price else _LEAKS)[offers]}."
    if len(run.manifest.names) < needed:
        return f"{leak} Fewer than {needed} RUs are too few to hide among."
    if run.manifest.external:
        return f"{leak} External RUs can make only direct offers."
    needs = "" if _sweep_fits(run) else ", once step is larger or horizon lower"
    choices = [("--offers blind", f"opens only one price and one total a slot{needs}")]
    if offers == "direct":
        choices.append(("--offers masked --search probe", "hides whose values are whose, but not the values"))
    return f"{leak}\n{table(choices, left=2)}"


def _sweep_fits(run: RunFolder) -> bool:
    """Whether a window's whole sweep would fit in a blind market's messages."""
    from commonwatt.agents.folder import FolderError
    from commonwatt.game.search import sweep_length
    from commonwatt.protocol.terms import GRID
    from commonwatt.protocol.units import MAX_PRICES, MAX_PRICES_PER_MESSAGE

    terms, rules = run.manifest.terms, run.manifest.sfc
    try:
        tariff = run.party(GRID).inputs().arrays(terms.calendar.slots)
    except FolderError:
        return True  # The folder is elsewhere, and the loader will tell.
    longest = sweep_length(
        tariff["retail"], tariff["feed_in"], rules.margin, rules.step, terms.agreement
    ).max()
    return bool(longest <= MAX_PRICES and longest * len(terms.window(0)) <= MAX_PRICES_PER_MESSAGE)


def _faults(faults: Injected) -> str:
    fates = [f"{getattr(faults, fate):,} {fate}" for fate in _FATES if getattr(faults, fate)]
    parts = [f"of {faults.deliveries:,} deliveries, {', '.join(fates)}"] if fates else []
    if slots := faults.offline_ru_slots:
        parts.append(f"RUs offline for {counted(slots, 'slot')} in all")
    return "; ".join(parts) or "none struck"


def _files(run: RunFolder) -> str:
    where = quoted(run.path)
    if not run.trace.exists():
        return f"Files: {where}"
    return f"Files: {where}\nNext:  commonwatt trace {where}   (or view, or audit)"
