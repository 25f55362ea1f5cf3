"""The "optimal" battery in a blind market, where demand is declared before any of the window's offers is opened.

It declares with hope, planning on `expected_supply`. Once the results are open, `revise` plans again around
what was bought. So a dull day costs little: the battery makes up for it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.dispatch import Outlook, Settings, plan
from commonwatt.game.search import Curve

MEMORY = 14
"""How many results to keep for each time of day."""


def expected_supply(results: Sequence[tuple[float, float] | None]) -> Curve | None:
    """From the opened price and total of the latest searches at one time of day, oldest first. None is no trade.

    Any of them could come again, and a plan takes whichever suits it best.
    """
    trades = [result for result in results[-MEMORY:] if result]
    return Curve(*np.array(trades).T) if trades else None


def revise(settings: Settings, outlook: Outlook, declared: Array, bought: Array) -> Array:
    """Battery kWh for each slot of the window, given the kWh `bought` from RUs under the `declared` plan.

    All that was bought is still used. Only what comes from the grid changes.
    """
    battery, window = settings.battery, slice(outlook.first, outlook.first + outlook.count)
    slots, curves = outlook.slots[window], list(outlook.curves)
    if settings.policy == "paper" or slots[0].model == "paper":
        return declared  # Neither plan depends on how much is bought.
    # Its price is paid either way, so it counts as the cheapest that there could be.
    curves[window] = [
        Curve(np.array([slot.lowest]), kwh[None]) for slot, kwh in zip(slots, bought, strict=True)
    ]
    wanted = plan(settings, replace(outlook, curves=curves))
    demand = np.array([slot.demand for slot in slots])
    # With nothing bought, the surplus of its own panels is free to be exported instead.
    least = np.minimum(bought - np.where(bought > 0, demand, np.maximum(demand, 0.0)), declared)
    # The highest level after each slot that leaves room for what must go into the battery later.
    highest = [battery.capacity]
    for kwh in np.maximum(least[:0:-1], -battery.power * outlook.hours):
        highest.append(min(highest[-1] - float(battery.stored(kwh)), battery.capacity))
    level, revised = outlook.level, []
    for slot, kwh, floor, ceiling in zip(slots, wanted, least, reversed(highest), strict=True):
        kwh = max(min(kwh, float(battery.metered(ceiling - level))), floor)
        revised.append(battery.clip(kwh, level, slot.demand, outlook.hours))
        level = battery.next_level(level, revised[-1])
    return np.array(revised)
