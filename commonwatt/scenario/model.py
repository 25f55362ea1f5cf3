"""A scenario that has been checked, with every quantity resolved to one value per slot."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from commonwatt.game.arrays import Array
from commonwatt.game.forecast import lag_of
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.ru.household import Household, Outlook
from commonwatt.protocol.sfc.ledger import Facility
from commonwatt.protocol.terms import BatteryTerms, Behaviour, PeerBehaviour, RuBehaviour
from commonwatt.scenario.faults import Faults
from commonwatt.scenario.prospects import why_no_trade
from commonwatt.scenario.quantities import Readings
from commonwatt.scenario.tables import Market, Plan
from commonwatt.series import Series


@dataclass(frozen=True)
class Unit:
    """A residential unit. An external one, run by another program, has no household."""

    name: str
    id: str
    household: Household | None
    behaviour: RuBehaviour = "honest"
    load: Array | None = None
    """As measured. The market knows only the `k` and `essential` that follow from it."""
    blur: float = 0.0
    """If it is above 0, the household's `acts_as_k` was drawn with it."""


@dataclass(frozen=True, eq=False)
class Origin:
    """What a scenario is made from. A study makes it again and again, with other values."""

    document: dict[str, Any] = field(repr=False)
    label: str
    """Names it in messages."""
    path: Path | None
    folder: Path
    """Where its data files are."""
    readings: Readings = field(default_factory=Readings, repr=False)


@dataclass(frozen=True, eq=False)
class Scenario:
    """Made by `commonwatt.load`. To vary one, load it again with overrides."""

    name: str
    calendar: Calendar
    market: Market
    retail: Array = field(repr=False)
    feed_in: Array = field(repr=False)
    facility: Facility = field(repr=False)
    behaviour: Behaviour
    battery: BatteryTerms | None
    rus: tuple[Unit, ...] = field(repr=False)
    readings: Mapping[str, Series] = field(repr=False)
    """What was read from files, by its place in the scenario."""
    path: Path | None
    """None for the built-in case, and for a scenario given as a dictionary."""
    overridden: tuple[str, ...]
    origin: Origin = field(repr=False)
    """With the overrides in place."""
    plan: Plan
    faults: Faults | None = None
    currency: str | None = None
    auto_horizon: bool = False
    """Whether `market.horizon` was left to us."""
    cheats: Mapping[str, PeerBehaviour] = field(default_factory=dict)
    """The behaviours of the grid and the trustee, where those are not honest."""
    live: bool = False

    @property
    def demand(self) -> Array:
        """The equipment's."""
        return self.facility.demand

    @property
    def lag(self) -> int:
        return lag_of(self.market.lead, self.calendar.minutes)

    @property
    def outlook(self) -> Outlook:
        return Outlook.of(self.calendar, self.market.horizon, self.lag, self.retail, self.feed_in)

    @property
    def filled_slots(self) -> dict[str, int]:
        """How many slots had a gap filled, for each series that had any."""
        return {place: series.filled for place, series in self.readings.items() if series.filled}

    def with_market(self, **keys: Any) -> "Scenario":
        return replace(self, market=self.market.model_copy(update=keys))


def warning_of_no_trade(scenario: Scenario, custom: Container[str] = ()) -> str | None:
    """`custom` holds the ids of RUs with a response function of their own."""
    market = scenario.market
    cause = why_no_trade(
        (None if unit.id in custom else unit.household for unit in scenario.rus),
        None if scenario.battery else scenario.facility.net_demand,
        scenario.outlook,
        market.margin,
        market.agreement,
        market.min_sellers if market.offers == "blind" else None,
    )
    return cause and f"there will be no trade: {cause}"
