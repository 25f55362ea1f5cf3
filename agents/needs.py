"""How large a market's messages get, worked out from what a party knows before it opens."""

import math
from typing import NamedTuple

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.probe import OPENING, ROUNDS
from commonwatt.game.search import sweep_length
from commonwatt.protocol import topics
from commonwatt.protocol.crypto.circuits import largest_message
from commonwatt.protocol.sizes import NAME, NAME_AND_REASON, size
from commonwatt.protocol.tariffs import BLOCK
from commonwatt.protocol.terms import GridSetup, Setup, SfcSetup, Terms, TrusteeSetup
from commonwatt.protocol.units import PER_CENT

# Bytes of JSON, each with its comma.
_NUMBER, _PRICE, _STAMP = 21, 10, 11
_FRAME, _AUTH, _SIGNATURES = 100, 200, 600
_TRIED, _SETTLED = 190, 380
_NAMED_IN_A_RETRY = 100


class Needs(NamedTuple):
    terms: Terms
    usual: int
    """Bytes in the largest payload while every party answers."""
    worst: int
    """The same when messages list every RU as absent, or a blind market checks for nonsense."""


def needs_of(
    terms: Terms,
    setup: Setup,
    retail: Array | None = None,
    feed_in: Array | None = None,
    observed: bool = False,
) -> Needs:
    """What a party does not know counts as small: only the grid has the tariff, and an RU has no list of groups."""
    slots = min(terms.horizon, terms.calendar.slots)
    groups = setup.groups if isinstance(setup, SfcSetup | GridSetup | TrusteeSetup) else {}
    rus = [ru for members in groups.values() for ru in members]
    names = rus if terms.blind else list(groups)
    left_out = size(names, NAME_AND_REASON)
    award = slots * (_STAMP + _PRICE + _NUMBER + 3) + (_SIGNATURES if terms.blind else 0)
    owed = sum(len(group) + 4 + _NUMBER for group in groups)
    result = slots * _SETTLED if observed else 0
    usual = [_tariff(retail, feed_in), award, slots * (_STAMP + _NUMBER) + owed, result]
    worst = [award + slots * size(names, NAME), result and result + slots * left_out]
    if terms.blind:
        outcome = award + 2 * slots * _NUMBER
        counts = _fullest_window(terms, terms.blind.margin, terms.blind.step, retail, feed_in) or [1]
        search, check = (
            largest_message(sum(counts), terms.blind.homes, checking) for checking in (False, True)
        )
        bid, holding = _base64(16 * sum(counts)) + _SIGNATURES, _base64(32 * len(rus))
        usual += [outcome, bid, holding, _base64(check if terms.blind.max_offer else search) + _FRAME]
        worst += [
            outcome + 2 * left_out + _base64(8 * slots * len(rus)),
            holding + left_out,
            _base64(check) + _FRAME,
        ]
    else:
        at_once, in_all = 1, 1
        if isinstance(setup, SfcSetup) and setup.search == "probe":
            in_all = terms.price_budget
            at_once = max(min(OPENING, in_all), math.ceil((in_all - OPENING) / (ROUNDS - 1)))
        elif isinstance(setup, SfcSetup):
            in_all = max(_fullest_window(terms, setup.margin, setup.step, retail, feed_in), default=1)
        tried = _PRICE + 2 * _NUMBER
        usual += [slots * (3 + at_once * _NUMBER), observed * slots * (_TRIED + at_once * tried)]
        worst += [observed * (slots * (_TRIED + in_all * tried) + left_out)]
        worst += [
            slots * (_STAMP + 3 + in_all * _PRICE) + size(sorted(rus, key=len)[-_NAMED_IN_A_RETRY:], NAME)
        ]
    frame = _FRAME + (_AUTH if terms.signed else 0)
    return Needs(terms, *(min(frame + max(sizes), topics.MAX_BYTES) for sizes in (usual, usual + worst)))


def _base64(length: int) -> int:
    return math.ceil(length / 3) * 4


def _tariff(retail: Array | None, feed_in: Array | None) -> int:
    if retail is None or feed_in is None:
        return 0
    wire = np.rint(np.array([retail, feed_in]) * PER_CENT).astype(np.int64)
    widths = (np.char.str_len(wire.astype(str)) + 1).sum(axis=0)
    return int(np.add.reduceat(widths, np.arange(0, len(widths), BLOCK)).max())


def _fullest_window(
    terms: Terms, margin: float, step: float, retail: Array | None, feed_in: Array | None
) -> list[int]:
    """The number of prices in each tradable slot of the window that has the most."""
    if retail is None or feed_in is None:
        return []
    counts = sweep_length(retail, feed_in, margin, step, terms.agreement)
    totals = np.add.reduceat(counts, np.arange(0, len(counts), terms.horizon))
    return [int(counts[slot]) for slot in terms.window(int(totals.argmax()) * terms.horizon) if counts[slot]]
