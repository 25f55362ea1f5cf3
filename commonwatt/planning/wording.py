"""A plan in a board's words. It knows "the facilities" and "the homes", and none of the market's terms."""

from collections.abc import Iterator

from commonwatt.game.forecast import DAYS
from commonwatt.money import Money
from commonwatt.planning.assessment import SCHEMES, Assessment, span_of, warnings_of
from commonwatt.planning.batteries import battery_of, years_in
from commonwatt.planning.energy import Energy
from commonwatt.scenario.model import Scenario
from commonwatt.scenario.tables import Scheme
from commonwatt.words import counted

TITLES: dict[Scheme, str] = {
    "none": "No sharing",
    "game": "Lowest price",
    "fixed": "Fixed price",
    "mid-market": "Mid-market price",
    "supply-demand": "Supply and demand",
    "everyone": "Everyone, by need",
    "everyone-static": "Everyone, equal parts",
    "game-response": "Homes cut back",
}
_SELLING = "Selling the homes' spare solar power to the shared facilities"
SUBJECTS: dict[Scheme, str] = {
    "none": "Going without sharing",
    "game": f"{_SELLING} at the lowest price",
    "fixed": f"{_SELLING} at a fixed price",
    "mid-market": f"{_SELLING} at the mid-market price",
    "supply-demand": f"{_SELLING} at a price that follows supply",
    "everyone": "Sharing spare solar power among all homes and the facilities, by need,",
    "everyone-static": "Sharing spare solar power among all homes and the facilities, in equal parts,",
    "game-response": "A market in which homes cut back to sell more solar power to the shared facilities",
}
COMPARED_ONLY: tuple[Scheme, ...] = ("supply-demand", "everyone", "everyone-static")
"""Commonwatt cannot run these as a market."""


def period(scenario: Scenario) -> str:
    calendar = scenario.calendar
    first, last = (f"{day.day} {day:%B %Y}" for day in map(calendar.date, (0, calendar.slots - 1)))
    return first if first == last else f"{first} to {last}"


def over(scenario: Scenario) -> str:
    return "over the year" if 1 <= years_in(scenario.calendar) <= 366 / 365 else f"over {span_of(scenario)}"


def cautions(scenario: Scenario, batteries: bool = True) -> Iterator[str]:
    return (f"{text[0].upper()}{text[1:]}." for text in warnings_of(scenario, batteries))


def _fewest_sellers(scenario: Scenario) -> int:
    return scenario.market.min_sellers if scenario.market.offers == "blind" else 1


def meanings(assessment: Assessment) -> dict[Scheme, str]:
    scenario, money = assessment.scenario, Money(assessment.scenario.currency)
    less_fee = " less the fee" if scenario.market.fee else ""
    if_enough = (
        f", whenever {fewest:,} or more have power to spare"
        if (fewest := _fewest_sellers(scenario)) > 1
        else ""
    )
    margin, given_up = money.price(scenario.market.margin), assessment.bills["game-response"].shifted_kwh
    return {
        "none": "Everyone buys from the grid, and sells spare solar power to it.",
        "game": f"Homes sell to the facilities for just {margin} more than the grid would pay{if_enough}.",
        "fixed": f"Homes sell to the facilities at {money.price(assessment.building.fixed_price, 2)}.",
        "mid-market": "Homes sell to the facilities at a price halfway between what the grid pays and what it "
        f"charges{less_fee}, so both sides gain the same.",
        "supply-demand": "Homes sell to the facilities at a price that falls as there is more to spare.",
        "everyone": "All homes and the facilities buy from each other, at the mid-market price. What is spare is "
        "split in proportion to need (a dynamic key).",
        "everyone-static": "All buy from each other, at the mid-market price, but nobody may take more than an "
        "equal part of what is spare (a static key).",
        "game-response": "The facilities pay the price that costs them least, and homes answer a higher price by "
        f"using less. Between them they give up {given_up:,.0f} kWh, and that loss is not counted. That they would "
        "do so is an assumption, not a measurement.",
    }


def answer(assessment: Assessment) -> list[str]:
    """Three sentences: how much, for whom, and what else would pay."""
    scenario, money, lead = assessment.scenario, Money(assessment.scenario.currency), assessment.lead
    before, savings = assessment.bills["none"], assessment.savings[lead]
    rest = f"{_other_schemes(assessment, money)}{_best_battery(assessment)}."
    if not money.payable(savings.total):
        facility, homes = money.amount(before.facility.sum()), money.amount(before.homes.sum())
        return [
            f"{SUBJECTS[lead]} would have saved nothing {over(scenario)}.",
            f"The facilities' electricity bill would stay at {facility}, and the homes' at {homes}.",
            rest,
        ]
    part = ""
    if before.total > savings.total:
        part = f" ({savings.total / before.total:.1%} of {money.amount(before.total)})"
    least, _, most = map(money.amount, savings.spread)
    each = f"{least} each" if least == most else f"from {least} to {most} each"
    return [
        f"{SUBJECTS[lead]} would have cut the building's electricity bills by {money.amount(savings.total)} "
        f"{over(scenario)}{part}, so it pays only if metering and running it cost less than that.",
        f"The facilities would save {money.amount(savings.facility)}, or {money.amount(savings.equal_share)} a home "
        f"if split equally, and the homes would save {money.amount(savings.homes.sum())} on their own bills, {each}.",
        rest,
    ]


def _other_schemes(assessment: Assessment, money: Money) -> str:
    totals = {scheme: money.payable(assessment.savings[scheme].total) for scheme in SCHEMES}
    best = max((scheme for scheme in SCHEMES if scheme != "game-response"), key=totals.__getitem__)
    if totals[best] <= totals[assessment.lead]:
        return "No other way of sharing would save more with habits unchanged"
    return f"With habits unchanged, “{TITLES[best]}” would save the most, {money.amount(totals[best])}"


def _best_battery(assessment: Assessment) -> str:
    if not assessment.batteries:
        return ""
    best, life = max(assessment.batteries, key=lambda each: each.npv), assessment.scenario.plan.battery_years
    if best.npv <= 0 or best.payback_years is None:
        return f"; none of the batteries tried is worth its cost over {counted(life, 'year')}"
    years = f"{best.payback_years:,.1f} years"
    return f"; the best battery tried, of {best.capacity:g} kWh, would pay for itself in {years}"


def about_forecasts(assessment: Assessment) -> str:
    found, scenario = assessment.forecasting, assessment.scenario
    money, perfect = Money(scenario.currency), assessment.savings[found.scheme].total
    total = found.facility_saving + found.homes_saving
    kept = f" ({total / perfect:.0%})" if money.payable(perfect) > 0 and total >= 0 else ""
    facility, homes = map(money.amount, (found.facility_saving, found.homes_saving))
    sentences = [
        "In a market, homes sell ahead from a forecast, and buy what they then lack from the grid.",
        f"“{TITLES[found.scheme]}” would then save {money.amount(total)} in place of {money.amount(perfect)}{kept}:",
        f"{facility} for the facilities, and {homes} for the homes.",
    ]
    if scenario.facility.generation is not None:
        sentences.append(
            "The facilities are taken to foresee their own sunshine, which works against the homes."
        )
    if scenario.calendar.slots * scenario.calendar.hours < 24 * DAYS:
        sentences.append("A forecast needs some days of history, so data this short understates it.")
    return " ".join(sentences)


def assumptions(assessment: Assessment, energy: Energy) -> dict[str, str]:
    scenario, money = assessment.scenario, Money(assessment.scenario.currency)
    found = {
        "Data": " ".join(_data(scenario, energy)),
        "Prices": " ".join(_prices(scenario, money)),
        "Habits": f"Homes use just what the data says, except under “{TITLES['game-response']}”, where each also "
        "knows its use and its sunshine in advance. Nobody buys above its own grid price, or sells below what the "
        "grid pays.",
        "Not counted": "Standing charges, and the cost of meters, billing and contracts. Whether a way of sharing is "
        "allowed, and what fees it bears, depends on local law.",
    }
    if (fewest := _fewest_sellers(scenario)) > 1:
        found["Privacy"] = (
            f"A market that keeps offers secret trades only while {fewest:,} or more homes sell. Unless that rule is "
            "relaxed, such a market would share less at a fixed or mid-market price than is shown here."
        )
    if assessment.batteries:
        plan, round_trip = scenario.plan, battery_of(1.0, scenario.battery).efficiency ** 2
        found["Batteries"] = (
            f"Each costs {money.amount(plan.cost_of(1))} per kWh installed, and lasts "
            f"{counted(plan.battery_years, 'year')} with no ageing or upkeep. It gives back {round_trip:.0%} of what "
            "it takes, may charge from the grid, and is run as well as can be, knowing each day and the next in "
            f"advance. Later savings are discounted by {100 * plan.discount:g}% a year."
        )
    return found


def _data(scenario: Scenario, energy: Energy) -> Iterator[str]:
    yield (
        f"The whole building used {energy.load.sum():,.0f} kWh and generated {energy.generation.sum():,.0f} kWh, "
        f"counted in steps of {scenario.calendar.minutes} minutes."
    )
    roof = scenario.facility.generation
    panels = "have no panels" if roof is None else f"their own panels gave {roof.sum():,.0f} kWh"
    yield f"The facilities used {scenario.demand.sum():,.0f} kWh, and {panels}."
    if filled := sum(scenario.filled_slots.values()):
        yield f"The data has gaps, so {counted(filled, 'reading')} had to be estimated."
    yield "Another year's weather, habits and prices would give other figures. Each is rounded by itself."


def _prices(scenario: Scenario, money: Money) -> Iterator[str]:
    retail, feed_in = (
        money.prices(each.min(), each.max(), 2) for each in (scenario.retail, scenario.feed_in)
    )
    yield f"The grid charges {retail}, and pays {feed_in} for spare power."
    if scenario.feed_in.min() < 0:
        yield "While that is negative, panels are turned down and earn nothing."
    if own := sum(unit.household is not None and unit.household.retail is not None for unit in scenario.rus):
        yield f"It charges {counted(own, 'home')} another price."
    fee = scenario.market.fee
    yield (
        f"A buyer pays a fee of {money.price(fee)} on shared power."
        if fee
        else "Shared power bears no fee or tax."
    )
