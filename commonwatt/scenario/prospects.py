"""Why a market that is valid can have no trade at all: said before a run, and again after it."""

from collections.abc import Iterable

import numpy as np

from commonwatt.game.agreement import Agreement
from commonwatt.game.arrays import Array
from commonwatt.game.ru import offer
from commonwatt.game.search import sweep_length
from commonwatt.protocol.ru.household import Household


def why_no_trade(
    homes: Iterable[Household | None],
    demand: Array | None,
    retail: Array,
    feed_in: Array,
    margin: float,
    agreement: Agreement,
    min_sellers: int | None,
) -> str | None:
    """None if a trade is possible.

    A home whose offers are unknown is None, and so is a demand that a battery may add to. Only a blind market
    has `min_sellers`.
    """
    open_slots = sweep_length(retail, feed_in, margin, 1.0, agreement) > 0
    retail_less = "retail less the fee" if agreement.fee else "retail"
    if not open_slots.any() and agreement.sets_price:
        return f"in no slot does the agreed price lie between feed-in and {retail_less}"
    if not open_slots.any():
        return f"in no slot is {retail_less} above feed-in by more than margin, so no price suits both sides"
    if demand is not None and not (open_slots := open_slots & (demand > 0)).any():
        return "the SFC has no demand in any slot whose tariff leaves room for a price"
    sellers, dearest = np.zeros(len(retail), int), agreement.dearest(retail, feed_in)
    for home in homes:
        sells = home is None or offer(dearest, home.stated_k, home.generation, home.essential) > 0
        sellers += open_slots & sells
        if sellers.max() >= (min_sellers or 1):
            return None
    if not (most := int(sellers.max())):
        dearest_in_words = "at the agreed price" if agreement.sets_price else "even at the highest price"
        return f"no RU has energy that it would sell, {dearest_in_words}"
    return (
        f"a trade needs {min_sellers:,} RUs that sell in the same slot ([market] min_sellers), and no slot has "
        f"more than {most:,}; add RUs that sell, or lower min_sellers, which hides less"
    )
