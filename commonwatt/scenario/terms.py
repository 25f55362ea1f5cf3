"""From a scenario's public keys to the terms that every party pins."""

import secrets
import time
from collections.abc import Sequence

import numpy as np

from commonwatt.game.window import SearchMethod
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.terms import BlindTerms, Groups, SfcSetup, Terms, lead_of
from commonwatt.protocol.units import blind_units
from commonwatt.scenario.names import slug
from commonwatt.scenario.tables import Market


def terms_of(
    name: str,
    calendar: Calendar,
    market: Market,
    rus: int,
    currency: str | None = None,
    signed: bool = False,
    live: bool = False,
) -> Terms:
    """The terms of a new community, under an id of its own."""
    blind = blind_terms(market, rus) if market.offers == "blind" else None
    # Both default waits grow with the community, whose RUs may share a few processor cores.
    timeout = market.timeout or max(5.0, 0.005 * rus)
    return Terms(
        community=f"{slug(name)}-{secrets.token_hex(6)}",
        calendar=calendar,
        offers=market.offers,
        horizon=market.horizon,
        price_budget=market.price_budget,
        # A silent home must not cost the others their slot.
        timeout=min(timeout, lead_of(market.lead, calendar) / 4) if live else timeout,
        startup=market.startup or max(120.0, 0.05 * rus),
        outage=market.outage,
        blind=blind,
        signed=signed or blind is not None,
        currency=currency,
        live=live,
        lead=market.lead,
        **market.agreement._asdict(),
    )


def warning_of_the_clock(calendar: Calendar, live: bool) -> str | None:
    """Where the slots' times and the kind of market do not go together."""
    to_come = calendar.stamp(calendar.slots) > time.time()
    if live and not to_come:
        return "this market is live, but all its slots have passed, so none will be traded"
    if to_come and not live:
        return (
            "this is only a simulation: slots that lie in the future are settled at once, for energy that nobody "
            "has produced. To trade by the clock, set live = true in [time], and join or enrol"
        )
    return None


def blind_terms(market: Market, rus: int) -> BlindTerms:
    return BlindTerms(
        step=market.step,
        margin=market.margin,
        cost=market.cost,
        min_sellers=market.min_sellers,
        homes=rus,
        per_kwh=blind_units(rus),
        max_offer=market.max_offer,
        **market.agreement._asdict(),
    )


def search_of(market: Market) -> SearchMethod:
    """An agreed price is a sweep of one."""
    return "sweep" if market.offers == "blind" or market.agreement.sets_price else market.search


def rules_of(market: Market, rus: Sequence[str]) -> SfcSetup:
    """The public part of the SFC's setup."""
    return SfcSetup(
        groups=groups_of(market, rus),
        search=search_of(market),
        cost=market.cost,
        step=market.step,
        margin=market.margin,
    )


def groups_of(market: Market, rus: Sequence[str]) -> Groups:
    """Masked: in order, as many groups as possible with at least `group_size` members, and even in size."""
    if market.offers == "direct":
        return {ru: (ru,) for ru in rus}
    if market.offers == "blind":
        return {"all": tuple(rus)}
    parts = np.array_split(rus, max(len(rus) // market.group_size, 1))
    return {f"group-{number}": tuple(part.tolist()) for number, part in enumerate(parts, 1)}
