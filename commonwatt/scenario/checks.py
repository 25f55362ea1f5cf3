"""What keys that are each good must meet together, so that a market cannot fail after it has started."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from commonwatt.game.arrays import Array
from commonwatt.game.search import sweep_length
from commonwatt.protocol.calendar import Calendar, month_ends
from commonwatt.protocol.sfc.ledger import Facility
from commonwatt.protocol.sizes import months_in_an_order
from commonwatt.protocol.sweep import Limits, limits
from commonwatt.protocol.terms import BatteryTerms
from commonwatt.protocol.units import MAX_PRICES, MAX_PRICES_PER_MESSAGE
from commonwatt.scenario import tables
from commonwatt.scenario.homes import Members
from commonwatt.scenario.problems import Problems
from commonwatt.scenario.terms import blind_terms, groups_of, search_of

_DIRECT = 'set offers = "direct", which hides nothing from the SFC'
_ROOM = "the most that a blind market's 64-bit arithmetic holds with this tariff"


def check_size(rus: int, calendar: Calendar | None, problems: Problems) -> None:
    """Refuse at once, before anything of that size is built."""
    before = len(problems)
    if rus > tables.MAX_RUS:
        problems.add("[[ru]]", f"{rus:,} RUs are more than the limit of {tables.MAX_RUS:,}")
    elif calendar and rus * calendar.slots > tables.MAX_RU_SLOTS:
        size = f"{rus:,} RUs times {calendar.slots:,} slots"
        problems.add("[time] slots", f"{size} is more than the limit of {tables.MAX_RU_SLOTS:,}")
    if len(problems) > before:
        problems.raise_any()


def check_market(market: tables.Market, homes: Members, problems: Problems) -> None:
    there = f"there {'is' if homes.count == 1 else 'are'} {homes.count:,}"
    counted = homes.known and homes.count > 0
    if market.offers == "blind":
        if counted and homes.count < market.min_sellers:
            cause = f"a trade needs {market.min_sellers:,} RUs that sell, and {there}"
            problems.add("[market] min_sellers", f"{cause}; add RUs, or lower min_sellers, which hides less")
        return
    if market.offers == "masked" and counted and homes.count < 3:
        problems.add("[market] offers", f"masking needs at least 3 RUs, and {there}; add RUs, or {_DIRECT}")
    if search_of(market) == "probe" and market.horizon * market.price_budget > MAX_PRICES_PER_MESSAGE:
        cause = (
            f"horizon times price_budget is above {MAX_PRICES_PER_MESSAGE:,}, the most prices in a message"
        )
        problems.add("[market] horizon", cause)


def check_orders(market: tables.Market, rus: Sequence[str], calendar: Calendar, problems: Problems) -> None:
    if cause := crowded_order(market, rus, calendar, market.horizon):
        problems.add("[market] horizon", f"{cause}; lower horizon")


def crowded_order(market: tables.Market, rus: Sequence[str], calendar: Calendar, horizon: int) -> str | None:
    """An order lists what each group is owed for each month that ends in its window. One month always fits."""
    if horizon == 1 or not rus:
        return None
    groups, (_, ends) = groups_of(market, rus), month_ends(calendar)
    months = max(Counter((end - 1) // horizon for end in ends).values())
    if months <= (most := months_in_an_order(groups)):
        return None
    return (
        f"{months:,} months end in one window, and a message holds what {len(groups):,} groups are owed "
        f"for {most:,}"
    )


def check_sweep(
    market: tables.Market, rus: int, retail: Array, feed_in: Array, problems: Problems
) -> Limits | None:
    """Returns a blind market's limits, if its prices can be listed."""
    if search_of(market) != "sweep":
        return None
    longest = int(sweep_length(retail, feed_in, market.margin, market.step, market.agreement).max())
    sweep = f"a sweep in steps of {market.step:g} asks up to {longest:,} prices a slot"
    if longest > MAX_PRICES:
        problems.add("[market] step", f"{sweep}, and the limit is {MAX_PRICES:,}; use a larger step")
    elif market.offers == "masked" and longest > market.price_budget:
        remedy = 'set search = "probe" (--search probe), or raise step; a larger price_budget costs privacy'
        problems.add(
            "[market] search", f"{sweep}, but masked RUs answer only {market.price_budget}; {remedy}"
        )
    elif market.offers == "blind":
        found = limits(blind_terms(market, max(rus, 1)), retail, feed_in, market.horizon)
        if found.prices > MAX_PRICES_PER_MESSAGE:
            cause = f"{sweep} and {found.prices:,} a window, but a message holds {MAX_PRICES_PER_MESSAGE:,}"
            remedy = f"lower horizon to {MAX_PRICES_PER_MESSAGE // longest:,}, or use a larger step"
            problems.add("[market] horizon", f"{cause}; {remedy}")
        return found
    return None


def check_energy(
    most: Limits,
    homes: Mapping[str, Mapping[str, Array]],
    facility: Facility | None,
    battery: BatteryTerms | None,
    calendar: Calendar,
    problems: Problems,
) -> None:
    """`homes` holds each table's quantities, by its place."""
    for place, values in homes.items():
        for key in ("generation", "forecast"):
            if key in values and (peak := values[key].max()) > most.offer_kwh:
                cause = f"{peak:,.6g} kWh is above {most.offer_kwh:,.6g}, {_ROOM}"
                problems.add(f"{place} {key}", f'{cause}; use shorter slots, or [market] cost = "capped"')
    if facility is None:
        return
    demand = facility.net_demand
    charging = min(battery.power * calendar.hours, battery.capacity / battery.efficiency) if battery else 0.0
    if (over := np.flatnonzero(demand + charging > most.demand_kwh)).size:
        slot = int(over[0])
        asked = f"{demand[slot] + charging:,.6g} kWh{', with the charging,' if charging else ''}"
        cause = (
            f"{asked} at {calendar.local(slot).isoformat()} is above {most.demand_kwh[slot]:,.6g}, {_ROOM}"
        )
        problems.add("[sfc] demand", f"{cause}; use shorter slots, or fewer decimals in the prices")
