"""Reading a run folder: each party's view on the one hand, and the truth on the other."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from commonwatt.agents.folder import STORE, FolderError
from commonwatt.agents.store import StoreError, reading
from commonwatt.audit.curves import Curve
from commonwatt.audit.view import Answers, View
from commonwatt.errors import InputError
from commonwatt.game.arrays import Array, Flags, Integers
from commonwatt.game.ru import offer
from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.books import OWN_BIDS, PAYOUTS
from commonwatt.protocol.crypto.sealing import Total
from commonwatt.protocol.messages import Award, Outcome, Price
from commonwatt.protocol.ru.household import Household, Outlook
from commonwatt.protocol.sweep import allowed_offer, window_sweep
from commonwatt.protocol.terms import GRID, SFC, TRUSTEE
from commonwatt.protocol.units import PER_CENT
from commonwatt.runs.folder import RunFolder
from commonwatt.runs.trace.reader import entries

log = logging.getLogger("commonwatt.audit")

# The other kinds hold no RU's values. `search` and `result` only restate what the SFC made of the offers.
_TELLING = frozenset({"tariff", "price", "offer", "outcome", "award", "invoice"})


Bids = dict[int, Integers]
"""By slot, a home's units of energy at each price of the sweep."""


class Truth(NamedTuple):
    """By slot and RU. NaN for an RU whose values are not in the run folder."""

    k: Array
    generation: Array
    selling: Flags
    """Whether it had something to sell at the highest price that could be asked."""


def read_views(run: RunFolder, max_slots: int | None) -> tuple[dict[str, View], int]:
    """The view of each audited party, and how many slots they cover."""
    manifest, views = run.manifest, _blank_views(run)
    calendar = manifest.terms.calendar
    limit = calendar.slots if max_slots is None else min(max_slots, calendar.slots)
    readers: dict[tuple[str, str | None], list[View]] = {}
    reached = 0
    for entry in entries(run, log.warning):
        if entry.kind not in _TELLING or entry.sender is None or (message := entry.message()) is None:
            continue
        if (route := (entry.topic, entry.sender)) not in readers:
            readers[route] = [view for view in views.values() if entry.seen_by(view.party, manifest)]
        for view in readers[route]:
            view.hear(entry.sender, message)
        if (
            isinstance(message, Price | Outcome | Award)
            and (last := calendar.index(message.slots[-1])) is not None
        ):
            reached = max(reached, last + 1)
            if isinstance(message, Award) and limit <= last + 1 and limit < calendar.slots:
                break
    if manifest.terms.blind:
        _add_bills(run, views["grid"])
    return views, min(reached, limit)


def _add_bills(run: RunFolder, grid: View) -> None:
    """The trace has only the homes' own invoices, and none from a home that has left."""
    with suppress(StoreError), reading(run.party(GRID).path / STORE) as books:
        for _, payout in PAYOUTS.scan(books):
            grid.bills[payout.months[-1]] = {ru: Total(*bill) for ru, bill in payout.bills.items()}


def _blank_views(run: RunFolder) -> dict[str, View]:
    terms, roster = run.manifest.terms, Attendance(run.manifest.sfc.groups)
    homes = ((ru, home) for ru in roster.position if (home := run.household(ru)))
    neighbour, household = next(homes, (next(iter(roster.position)), None))
    return {
        "sfc": View(SFC, terms, roster),
        **({"trustee": View(TRUSTEE, terms, roster)} if terms.blind else {}),
        "neighbour": View(neighbour, terms, roster, household=household),
        "grid": View(GRID, terms, roster, key=_grid_key(run)),
        "broker": View("broker", terms, roster),
    }


def _grid_key(run: RunFolder) -> X25519PrivateKey | None:
    folder = run.party(GRID)
    if not (folder.path / "secrets.json").exists():
        return None
    try:
        return X25519PrivateKey.from_private_bytes(bytes.fromhex(folder.secrets().private_key or ""))
    except FolderError as error:
        raise InputError(str(error)) from None
    except ValueError:
        raise InputError(f"{folder.path / 'secrets.json'}: damaged: private_key is not a key") from None


def read_households(run: RunFolder) -> list[Household | None]:
    """In the order of the views' columns. None for an RU whose values are not in the run folder."""
    return [run.household(ru) for members in run.manifest.sfc.groups.values() for ru in members]


def truth_of(homes: Sequence[Household | None], view: View, slots: int) -> Truth:
    """For the first so many slots. Where the trace lacks the tariff, any surplus is something to sell."""
    k, generation, essential = _columns(homes, slots, "k", "generation", "essential")
    retail, feed_in = view.retail[:slots], view.feed_in[:slots]
    dearest = np.where(np.isnan(retail), np.inf, view.terms.agreement.dearest(retail, feed_in))[:, None]
    return Truth(k, generation, offer(dearest, k, generation, essential) > 0)


def read_bids(run: RunFolder, view: View) -> dict[int, Bids] | None:
    """By column, what each RU with a response function answered. None if some RU's books no longer hold that."""
    terms, found = run.manifest.terms, {}
    for ru in run.manifest.custom:
        column, bids = view.roster.position[ru], Bids()
        try:
            with reading(run.party(ru).path / STORE) as books:
                for first, stored in OWN_BIDS.scan(books):
                    sweep = window_sweep(terms, terms.window(first), stored.retail, stored.feed_in)
                    ends = np.cumsum(list(map(len, sweep.prices)))
                    bids.update(zip(sweep.window, np.split(np.array(stored.energy), ends), strict=False))
        except StoreError:
            return None
        searched = [slot for slot, outcome in view.outcomes.items() if outcome.demand and view.sweep(slot)]
        if any(slot not in bids for slot in searched if ru not in view.outcomes[slot].left_out):
            return None
        found[column] = bids
    return found


def curves_of(
    homes: Sequence[Household], view: View, slots: int, per_kwh: int, bids: Mapping[int, Bids] = {}
) -> list[Curve]:
    """What two of a blind market's three could open. The trace keeps no share, so the offers are made again."""
    k, generation, essential = _columns(homes, slots, "stated_k", "generation", "essential")
    searched = [slot for slot in view.outcomes if slot < slots and generation[slot].any()]
    forecasts = {
        column: _forecast(home, view, searched) for column, home in enumerate(homes) if home.forecasts
    }
    curves = []
    for slot, counted in zip(searched, view.counted(searched), strict=True):
        prices = np.array(view.sweep(slot)) / PER_CENT
        kwh = offer(prices[:, None], k[slot], generation[slot], essential[slot])
        for column, offers in forecasts.items():
            kwh[:, column] = offers[slot]
        units = np.minimum(
            np.rint(kwh * per_kwh), allowed_offer(view.terms.blind) if view.terms.blind else np.inf
        )
        for column, own in bids.items():
            units[:, column] = own.get(slot, 0) if len(prices) else 0
        given, units = np.broadcast_to(counted, units.shape).T, units * counted
        each = Answers(slot, prices, units.T / per_kwh, given) if view.outcomes[slot].billed else None
        curves.append(Curve(slot, prices, units.sum(axis=1) / per_kwh, (units > 0).sum(axis=1), each))
    return curves


def _forecast(home: Household, view: View, slots: list[int]) -> dict[int, Array]:
    """By slot, the kWh that it offered at each price of the sweep."""
    sweeps, terms = list(map(view.sweep, slots)), view.terms
    sizes, prices = np.array(list(map(len, sweeps)), np.int64), list(chain.from_iterable(sweeps))
    outlook = Outlook.of(terms.calendar, terms.horizon, terms.lag, view.retail, view.feed_in)
    kwh = home.offers(np.repeat(slots, sizes), prices, outlook)
    return dict(zip(slots, np.split(kwh, np.cumsum(sizes)), strict=False))


def _columns(homes: Sequence[Household | None], slots: int, *series: str) -> Array:
    """By series, slot and RU."""
    values = np.full((len(series), slots, len(homes)), np.nan)
    for column, home in enumerate(homes):
        if home:
            values[:, :, column] = [getattr(home, name)[:slots] for name in series]
    return values
