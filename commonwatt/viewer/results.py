"""A run's results for the page: from the trace while it goes on, and from its files once it has ended."""

import math
from operator import attrgetter
from typing import Any

from commonwatt.protocol.units import PER_CENT, to_cents
from commonwatt.runs.summary import Summary
from commonwatt.runs.tables import Row
from commonwatt.runs.trace.index import TraceIndex

_AMOUNTS = ("generation_kwh", "battery_kwh", "stored_kwh", "bought_kwh", "grid_kwh", "cost", "baseline_cost")
SLOT_COLUMNS = ("retail", "price", *_AMOUNTS, "rus", "best_round")
RU_COLUMNS = ("sold_kwh", "revenue", "gain", "shortfall_kwh")
_TOTALS = ("cost", "baseline_cost", "bought_kwh", "grid_kwh")
_MOST_LISTED = 200
_MOST_NAMED = 4


def headline(summary: Summary) -> dict[str, Any]:
    return summary.model_dump(
        include={*_TOTALS, "slots", "degraded_slots", "messages", "price", "failed_checks"}
    ) | {
        "disputed": len(summary.clearing.disputed),
        "uncleared": summary.clearing.missing,
        "cases": summary.cases.model_dump() if summary.cases else {},
    }


def headline_so_far(index: TraceIndex) -> dict[str, Any]:
    rows = index.settled.values()
    totals = {key: math.fsum(map(attrgetter(key), rows)) for key in _TOTALS}
    paid = math.fsum(to_cents(row.price or 0) * row.bought_kwh for row in rows)
    return totals | {
        "slots": len(rows),
        "degraded_slots": sum(row.degraded for row in rows),
        "messages": index.lines,
        "failed_checks": sum(window.trouble["failures"] for window in index.windows),
        "price": paid / totals["bought_kwh"] if totals["bought_kwh"] else None,
    }


def slot_columns(index: TraceIndex, filed: list[Row], slots: range, rus: int) -> dict[str, list[Any]]:
    """Each quantity by slot. `filed` is slots.csv, which stands in for what the trace lacks."""
    rows = list(map(index.settled.get, slots))
    columns: dict[str, list[Any]] = {key: [getattr(row, key, None) for row in rows] for key in SLOT_COLUMNS}
    columns["feed_in"] = [index.tariff[slot][1] if slot in index.tariff else None for slot in slots]
    for key in ("retail", "price", "feed_in"):
        columns[key] = [price and price / PER_CENT for price in columns[key]]
    for key in _AMOUNTS:
        columns[key] = [amount and round(amount, 6) for amount in columns[key]]
    columns["degraded"] = [int(bool(row and row.degraded)) for row in rows]
    for at, slot in enumerate(slots if filed else ()):
        if rows[at] is None:
            for key in SLOT_COLUMNS:
                columns[key][at] = filed[slot][key]
            columns["degraded"][at] = int(filed[slot]["rus"] != rus)
    return columns


def incidents(index: TraceIndex, filed: list[Row], rus: int) -> dict[str, Any]:
    """The slots that were degraded or troubled. A window's trouble goes to its first slot."""
    found: dict[int, dict[str, Any]] = {
        slot: {"counted": row["rus"]} for slot, row in enumerate(filed) if row["rus"] != rus
    }
    for slot, row in index.settled.items():
        if row.degraded:
            named = (absent for absent in row.left_out.items() if absent[1] != "unpinned")
            culprits_first = sorted(named, key=lambda absent: absent[1] != "impossible")
            found[slot] = {"counted": row.rus, "left_out": culprits_first[:_MOST_NAMED]}
    for window in index.windows:
        if window.trouble:
            found.setdefault(window.first, {}).update(window.trouble)
    gravest = sorted(
        found,
        key=lambda slot: (
            not found[slot].keys() & {"failures", "checks", "attempts"},
            "counted" not in found[slot],
            slot,
        ),
    )
    return {"listed": [{"slot": slot, **found[slot]} for slot in gravest[:_MOST_LISTED]], "count": len(found)}
