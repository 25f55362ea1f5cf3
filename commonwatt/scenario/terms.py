"""From a scenario's public keys to the terms that every party pins."""

import secrets
from collections.abc import Sequence

import numpy as np

from commonwatt.game.window import SearchMethod
from commonwatt.protocol.calendar import Calendar
from commonwatt.protocol.terms import BlindTerms, Groups, SfcSetup, Terms
from commonwatt.protocol.units import blind_units
from commonwatt.scenario.names import slug
from commonwatt.scenario.tables import Market


def terms_of(
    name: str, calendar: Calendar, market: Market, rus: int, currency: str | None = None, signed: bool = False
) -> Terms:
    """The terms of a new community, under an id of its own."""
    blind = blind_terms(market, rus) if market.offers == "blind" else None
    return Terms(
        community=f"{slug(name)}-{secrets.token_hex(6)}",
        calendar=calendar,
        offers=market.offers,
        horizon=market.horizon,
        price_budget=market.price_budget,
        # Both defaults grow with the community, whose RUs may share a few processor cores.
        timeout=market.timeout or max(5.0, 0.005 * rus),
        startup=market.startup or max(120.0, 0.05 * rus),
        outage=market.outage,
        blind=blind,
        signed=signed or blind is not None,
        currency=currency,
        **market.agreement._asdict(),
    )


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
