"""What the SFC would have paid with the battery alone, or with the game alone.

Only `both` is the market's own. The experimenter works out the others from the parties' values.
"""

import math
from collections.abc import Sequence

import numpy as np

from commonwatt.game.agreement import Agreement
from commonwatt.game.arrays import Array, Values
from commonwatt.game.cost import grid_cost
from commonwatt.game.dispatch import battery_only
from commonwatt.game.equilibrium import exact
from commonwatt.game.search import Slot
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.ru.household import Household, stacked
from commonwatt.protocol.sfc.battery import settings_of
from commonwatt.protocol.terms import GRID, BatteryTerms, SfcSetup
from commonwatt.runs.folder import RunFolder
from commonwatt.runs.summary import Cases
from commonwatt.scenario.model import Scenario
from commonwatt.scenario.tables import Market


def slots_of(scenario: Scenario, battery: Values = 0.0) -> list[Slot]:
    market, demand = scenario.market, scenario.facility.net_demand + battery
    return _slots(demand, scenario.retail, scenario.feed_in, market, market.agreement)


def _slots(
    demand: Array, retail: Array, feed_in: Array, rules: Market | SfcSetup, agreement: Agreement
) -> list[Slot]:
    series = zip(demand.tolist(), retail.tolist(), feed_in.tolist(), strict=True)
    return [Slot(*values, rules.margin, rules.cost, agreement) for values in series]


def four_cases(
    battery: BatteryTerms,
    calendar: Calendar,
    slots: Sequence[Slot],
    homes: Sequence[Household] | None,
    baseline: float,
    cost: float,
) -> Cases:
    """`homes` is None where some RU's offers do not follow from its values."""
    metered = battery_only(settings_of(battery), slots, calendar.days(), calendar.hours)
    demand, retail, feed_in = np.array([(slot.demand, slot.retail, slot.feed_in) for slot in slots]).T
    change = grid_cost(demand + metered, retail, feed_in) - grid_cost(demand, retail, feed_in)
    return Cases(
        grid_only=baseline,
        battery_only=baseline + math.fsum(change),
        game_only=_game_only(slots, homes) if homes and not any(home.forecasts for home in homes) else None,
        both=cost,
    )


def cases_of_run(run: RunFolder, baseline: float, cost: float) -> Cases | None:
    """None without a battery."""
    manifest, calendar = run.manifest, run.manifest.terms.calendar
    if manifest.sfc.battery is None:
        return None
    grid, demand = run.party(GRID).inputs().arrays(calendar.slots), run.facility().net_demand
    slots = _slots(demand, grid["retail"], grid["feed_in"], manifest.sfc, manifest.terms.agreement)
    homes = [home for ru in manifest.names if (home := run.household(ru))]
    known = (
        len(homes) == len(manifest.names)
        and not manifest.custom
        and not manifest.behaviours.keys() & manifest.names
    )
    return four_cases(manifest.sfc.battery, calendar, slots, homes if known else None, baseline, cost)


def _game_only(slots: Sequence[Slot], homes: Sequence[Household]) -> float:
    """The exact equilibrium with every RU present."""
    k, generation, essential = stacked(homes, "stated_k", "generation", "essential")
    spare = np.asarray((generation > essential).any(axis=1))
    return math.fsum(
        exact(slot, k[i], generation[i], essential[i]).cost if spare[i] else slot.grid_cost
        for i, slot in enumerate(slots)
    )
