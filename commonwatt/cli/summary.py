"""The few lines that end a run."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from commonwatt.cli.terminal import counted, plain, table

_RUS_SHOWN = 20
_CASES = {"grid_only": "grid only", "battery_only": "battery only", "game_only": "game only", "both": "both"}
_FATES = ("lost", "duplicated", "reordered", "delayed")
_LEFT_OUT = {
    "silent": "silent past the timeout",
    "away": "known to be away",
    "refused": "refused a question",
    "impossible": "an impossible sum",
}


def describe(summary: dict[str, Any], rus: list[dict[str, Any]], folder: Path) -> str:
    sections = [_headline(summary), _cases(summary), _rus(rus), "\n".join(_notes(summary)), _files(folder)]
    return "\n\n".join(filter(None, sections))


def _saved(cost: float, baseline: float) -> str:
    if baseline <= 0:
        return f"{baseline - cost:,.2f} cents saved"
    return f"{abs(1 - cost / baseline):.1%} {'saved' if cost <= baseline else 'more'}"


def _headline(s: dict[str, Any]) -> str:
    one = s["slots"] == 1
    if s["price"] is None:
        price = "none: there was no trade"
    elif one:
        price = f"{s['price']:.6g} cents/kWh, best at round {s['best_round']}"
    else:
        price = f"{s['price']:.2f} cents/kWh on average"
    cost = f"{s['cost']:.4f}" if one else f"{s['cost']:,.2f}"
    baseline = f"{s['baseline_cost']:.2f}" if one else f"{s['baseline_cost']:,.2f}"
    rows = [
        ("Price", price),
        (
            "Cost",
            f"{cost} cents, against {baseline} from the grid alone ({_saved(s['cost'], s['baseline_cost'])})",
        ),
        ("Energy", f"{s['bought_kwh']:,.2f} kWh from RUs, {s['grid_kwh']:,.2f} kWh from the grid"),
        (
            "Search",
            f"{counted(s['rounds'], 'round')}, {counted(s['messages'], 'message')}, {s['seconds']:.1f} s",
        ),
    ]
    size = f"{counted(s['rus'], 'RU')}, {counted(s['slots'], 'slot')}"
    return f"{plain(s['name'])}: {size}, {s['offers']} offers, {s['search']}\n\n{table(rows, left=2)}"


def _cases(s: dict[str, Any]) -> str:
    if not s["cases"]:
        return ""
    how = {"battery_only": "same policy, no RUs", "game_only": "exact solver, all RUs", "both": "this run"}
    rows = [
        (label, how.get(key, ""), f"{cost:,.2f}", _saved(cost, s["baseline_cost"]))
        for key, label in _CASES.items()
        if (cost := s["cases"][key]) is not None
    ]
    return table([("Case", "", "cost (cents)", ""), *rows], left=2)


def _rus(rus: list[dict[str, Any]]) -> str:
    keys = ("sold_kwh", "revenue", "gain")
    rows = [
        (ru["name"], *("-" if ru[key] is None else f"{ru[key]:,.2f}" for key in keys))
        for ru in rus[:_RUS_SHOWN]
    ]
    more = f"\n  and {len(rus) - _RUS_SHOWN:,} more in rus.csv" if len(rus) > _RUS_SHOWN else ""
    return table([("RU", "sold (kWh)", "revenue (cents)", "gain (cents)"), *rows]) + more


def _notes(s: dict[str, Any]) -> Iterator[str]:
    if faults := s.get("faults"):
        yield f"Faults injected: {_faults(faults)}."
    if s["degraded_slots"]:
        causes = ", ".join(f"{_LEFT_OUT[why]} ({times:,})" for why, times in s["left_out"].items())
        detail = f"Groups left out: {causes}." if causes else "RUs refused the SFC's questions."
        yield f"Degraded: {s['degraded_slots']:,} of {counted(s['slots'], 'slot')}. {detail}"
    if dropped := {why: times for why, times in s["dropped"].items() if why != "stale"}:
        yield "Messages dropped: " + ", ".join(f"{why} ({times:,})" for why, times in dropped.items())
    for place, slots in s["filled_slots"].items():
        yield f"Gaps filled: {counted(slots, 'slot')} of {plain(place)}"
    for row in s["clearing"]["disputed"][:5]:
        amounts = f"invoiced {row['invoiced']:,.2f} cents for {row['month']}, but is owed {row['owed']:,.2f}"
        yield f"Disputed: {row['group']} {amounts}. The grid holds its payment."
    if missing := s["clearing"]["missing"]:
        yield f"Not cleared: the grid lacks invoices for {counted(missing, 'monthly total')}."
    if behind := s["incomplete_books"]:
        yield f"Incomplete books: {counted(len(behind), 'RU')}, such as {plain(behind[0])}, left before the last award."
    if s["offers"] == "direct":
        yield "Privacy: the SFC can infer each k and generation. To prevent it: --offers masked --search probe"


def _faults(faults: dict[str, int]) -> str:
    fates = [f"{faults[fate]:,} {fate}" for fate in _FATES if faults[fate]]
    parts = [f"of {faults['deliveries']:,} deliveries, {', '.join(fates)}"] if fates else []
    if slots := faults["offline_ru_slots"]:
        parts.append(f"RUs offline for {counted(slots, 'slot')} in all")
    return "; ".join(parts) or "none struck"


def _files(folder: Path) -> str:
    where = plain(shlex.quote(str(folder)))
    if not (folder / "trace.jsonl").exists():
        return f"Files: {where}"
    return f"Files: {where}\nNext:  commonwatt trace {where}   (or view, or audit)"
