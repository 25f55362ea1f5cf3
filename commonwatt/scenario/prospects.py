"""Why a market that is valid can have no trade at all: said before a run, and again after it."""

from collections.abc import Iterable

import numpy as np

from commonwatt.game.agreement import Agreement
from commonwatt.game.arrays import Array
from commonwatt.game.search import sweep_length
from commonwatt.protocol.ru.household import Household, Outlook
from commonwatt.protocol.units import PER_CENT

_NO_HISTORY = '. With forecast = "history", an RU offers nothing in the first day, or in the first window'


def why_no_trade(
    homes: Iterable[Household | None],
    demand: Array | None,
    outlook: Outlook,
    margin: float,
    agreement: Agreement,
    min_sellers: int | None,
) -> str | None:
    """None if a trade is possible.

    A home whose offers are unknown is None, and so is a demand that a battery may add to. Only a blind market
    has `min_sellers`.
    """
    retail, feed_in = outlook.tariff(np.arange(outlook.calendar.slots))
    open_slots = sweep_length(retail, feed_in, margin, 1.0, agreement) > 0
    retail_less = "retail less the fee" if agreement.fee else "retail"
    if not open_slots.any() and agreement.sets_price:
        return f"in no slot does the agreed price lie between feed-in and {retail_less}"
    if not open_slots.any():
        return f"in no slot is {retail_less} above feed-in by more than margin, so no price suits both sides"
    if demand is not None and not (open_slots := open_slots & (demand > 0)).any():
        return "the SFC has no demand in any slot whose tariff leaves room for a price"
    slots, hint = np.flatnonzero(open_slots), ""
    dearest = np.rint(agreement.dearest(retail, feed_in)[slots] * PER_CENT).astype(np.int64)
    sellers = np.zeros(len(slots), int)
    for home in homes:
        sells = np.ones(len(slots), bool) if home is None else home.offers(slots, dearest, outlook) > 0
        sellers += sells
        if sellers.max() >= (min_sellers or 1):
            return None
        if home and home.history_days is not None and not sells.any() and home.generation.any():
            hint = _NO_HISTORY
    if not (most := int(sellers.max())):
        dearest_in_words = "at the agreed price" if agreement.sets_price else "even at the highest price"
        return f"no RU has energy that it would sell, {dearest_in_words}{hint}"
    return (
        f"a trade needs {min_sellers:,} RUs that sell in the same slot ([market] min_sellers), and no slot has "
        f"more than {most:,}; add RUs that sell, or lower min_sellers, which hides less{hint}"
    )
