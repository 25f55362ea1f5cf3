"""A study's columns and keys in plain words, with money in the scenario's currency."""

from typing import NamedTuple

from commonwatt.money import Money
from commonwatt.studies.measures import AUDIT_SCORES

_MONEY, _PRICE, _SHARE = "cents", "cents/kWh", "share"

_MEASURES = {
    "cost": ("Facility's cost", _MONEY),
    "baseline_cost": ("Facility's cost from the grid alone", _MONEY),
    "saving_percent": ("Facility's saving", "% of the grid alone"),
    "price": ("Mean price paid to homes", _PRICE),
    "bought_kwh": ("Bought from homes", "kWh"),
    "utility": ("Homes' utility", _MONEY),
    "gain": ("Homes' gain", _MONEY),
    "cash_gain": ("Homes' income above feed-in", _MONEY),
    "shortfall_kwh": ("Homes' shortfall", "kWh"),
    "shifted_kwh": ("Consumption given up", "kWh"),
    "shifted_percent": ("Consumption given up", "%"),
    "inconvenience": ("Worth of the consumption given up", _MONEY),
    "welfare": ("Welfare", _MONEY),
    "centralised_welfare": ("Welfare under a central planner", _MONEY),
    "welfare_gap_percent": ("Welfare below a central planner's", "%"),
    "acting_gain": ("Gain from stating a false preference", _MONEY),
    "rounds": ("Price rounds", "count"),
    "degraded_slots": ("Slots with a home left out", "count"),
}
_WHO = {
    "sfc": "the facility",
    "trustee": "the trustee",
    "neighbour": "a neighbour",
    "grid": "the grid",
    "broker": "the broker",
}
_KEYS = {
    "seed": ("Seed", ""),
    "pricing": ("Prices", ""),
    "time.slots": ("Slots", ""),
    "time.minutes": ("Length of a slot", "minutes"),
    "market.offers": ("Kind of offer", ""),
    "market.search": ("Search", ""),
    "market.cost": ("Cost model", ""),
    "market.price": ("Price rule, or price in cents/kWh", ""),
    "market.fee": ("Fee on shared energy", _PRICE),
    "market.step": ("Step between prices", _PRICE),
    "market.margin": ("Least premium over feed-in", _PRICE),
    "market.group_size": ("Size of a masking group", "homes"),
    "market.min_sellers": ("Fewest sellers", "homes"),
    "market.price_budget": ("Price budget", "prices a slot"),
    "market.horizon": ("Horizon", "slots"),
    "market.max_offer": ("Most that a home may offer", "kWh a slot"),
    "grid.behaviour": ("Grid's behaviour", ""),
    "trustee.behaviour": ("Trustee's behaviour", ""),
    "grid.retail": ("Retail price", _PRICE),
    "grid.feed_in": ("Feed-in price", _PRICE),
    "sfc.demand": ("Facility's demand", "kWh a slot"),
    "sfc.generation": ("Facility's generation", "kWh a slot"),
    "sfc.behaviour": ("Facility's behaviour", ""),
    "sfc.battery": ("Battery", ""),
    "sfc.battery.capacity": ("Battery capacity", "kWh"),
    "sfc.battery.power": ("Battery power", "kW"),
    "sfc.battery.efficiency": ("Battery efficiency", ""),
    "sfc.battery.initial": ("Stored at the start", "kWh"),
    "sfc.battery.policy": ("Battery policy", ""),
    "sfc.battery.charge_below": ("Charge below", _PRICE),
    "sfc.battery.discharge_above": ("Discharge above", _PRICE),
    "sfc.battery.charge_target": ("Charge target", "kWh"),
    "sfc.battery.discharge_target": ("Discharge target", "kWh"),
    "faults.loss": ("Chance that a message is lost", ""),
    "faults.duplicate": ("Chance that a message comes twice", ""),
    "faults.reorder": ("Chance that a message is overtaken", ""),
    "faults.delay": ("Longest delay", "seconds"),
    "ru.count": ("Number of homes", ""),
    "ru.generation": ("Generation", "kWh a slot"),
    "ru.load": ("Load", "kWh a slot"),
    "ru.retail": ("Home's own retail price", _PRICE),
    "ru.k": ("Preference k", ""),
    "ru.acts_as_k": ("Stated preference k", ""),
    "ru.forecast": ("Forecast", ""),
    "ru.blur": ("Blur", ""),
    "ru.essential": ("Essential load", "kWh a slot"),
    "ru.essential_share": ("Essential share of the load", ""),
    "ru.reference_price": ("Reference price", _PRICE),
}


class Label(NamedTuple):
    name: str
    unit: str = ""
    per: float = 1
    """A number from `study.csv` is divided by this, to be in that unit."""
    decimals: int = 3

    def __str__(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


def _label(name: str, unit: str, money: Money) -> Label:
    if unit == _SHARE:
        return Label(name, "%", 0.01, 1)
    if unit == _MONEY and money.currency:
        return Label(name, money.unit, money.cents, money.decimals)
    if unit == _PRICE and money.currency:
        return Label(name, f"{money.unit}/kWh", money.cents, 4)
    return Label(name, unit)


def of_measure(column: str, money: Money) -> Label:
    if column not in AUDIT_SCORES:
        return _label(*_MEASURES[column], money)
    parties, quantity, field = AUDIT_SCORES[column]
    who = " with ".join(_WHO[party] for party in parties.split("+"))
    what = "Generation" if quantity == "generation" else "Preferences"
    how = "without names" if field.startswith("unattributed") else "by name"
    finds = "would find by chance" if field.endswith("chance") else "finds"
    return _label(f"{what} that {who} {finds}, {how}", _SHARE, money)


def of_key(key: str, money: Money) -> Label:
    """A key with no plain name stands for itself."""
    table, _, rest = key.partition(".")
    home, _, own = rest.rpartition(".")
    if table == "ru" and home and f"ru.{own}" in _KEYS:
        name, unit = _KEYS[f"ru.{own}"]
        return _label(f"{name}: {home}", unit, money)
    return _label(*_KEYS.get(key, (key, "")), money)
