"""`horizon = "auto"`: the longest window that is worth having, fits the limits, and gives what a horizon of 1 does."""

import math

from commonwatt.game.forecast import longest_fresh_window
from commonwatt.game.search import sweep_length
from commonwatt.protocol.units import MAX_HORIZON, MAX_PRICES_PER_MESSAGE
from commonwatt.scenario.checks import crowded_order
from commonwatt.scenario.model import Scenario
from commonwatt.scenario.terms import search_of

_MOST_OFFERS = 5_000_000
"""In one window, from all RUs. One party holds them all: blind, in about 300 MB. More would save little time."""
_MANY_WINDOWS = 100


def fastest_horizon(scenario: Scenario) -> int:
    if scenario.live or _window_matters(scenario):
        return 1
    market, calendar, rus = scenario.market, scenario.calendar, [unit.id for unit in scenario.rus]
    prices = most_prices(scenario)
    # A sweep that is not blind asks one of each slot's prices in a message.
    in_message = 1 if search_of(market) == "sweep" and market.offers != "blind" else prices
    most = min(MAX_HORIZON, MAX_PRICES_PER_MESSAGE // in_message, _MOST_OFFERS // (prices * len(rus)))
    if any(unit.household and unit.household.history_days is not None for unit in scenario.rus):
        most = min(most, longest_fresh_window(calendar.minutes, scenario.lag))
    # An RU misses a window as a whole, so each absence must start and end with one.
    absences = (
        (span for spans in scenario.faults.offline.values() for span in spans) if scenario.faults else ()
    )
    edges = math.gcd(*(edge % calendar.slots for first, last in absences for edge in (first, last + 1)))
    for horizon in range(min(most, calendar.slots), 1, -1):
        if edges % horizon == 0 and not crowded_order(market, rus, calendar, horizon):
            return horizon
    return 1


def most_prices(scenario: Scenario) -> int:
    """That the search can ask in one slot."""
    market = scenario.market
    return market.price_budget if search_of(market) == "probe" else longest_sweep(scenario)


def longest_sweep(scenario: Scenario) -> int:
    market = scenario.market
    lengths = sweep_length(scenario.retail, scenario.feed_in, market.margin, market.step, market.agreement)
    return int(lengths.max(initial=1))


def _window_matters(scenario: Scenario) -> bool:
    """The optimal battery plans on the window's offers. Whoever is caught or lost is left out of a whole window."""
    battery, faults = scenario.battery, scenario.faults
    return bool(
        (battery and battery.policy == "optimal" and battery.capacity and battery.power)
        or (faults and faults.touch_messages)
        or scenario.behaviour != "honest"
        or scenario.cheats
        or any(unit.behaviour != "honest" or unit.household is None for unit in scenario.rus)
    )


def hint_of_horizon(scenario: Scenario) -> str | None:
    """For a long run that "auto" would shorten much."""
    slots, horizon = scenario.calendar.slots, scenario.market.horizon
    if scenario.auto_horizon or (windows := -(-slots // horizon)) < _MANY_WINDOWS:
        return None
    if (fastest := fastest_horizon(scenario)) < 4 * horizon:
        return None
    return (
        f'This run negotiates {windows:,} windows. With horizon = "auto" in [market] it would need only '
        f"{-(-slots // fastest):,}, and give the same results sooner."
    )
