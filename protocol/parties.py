"""From what a party holds to its honest state machine. Here alone is it decided what kind of market that plays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from commonwatt.game.arrays import Array
from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.books import Books
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.masks import Masker
from commonwatt.protocol.grid.blind import BlindGrid
from commonwatt.protocol.grid.machine import Grid
from commonwatt.protocol.grid.payouts import Payouts
from commonwatt.protocol.live.grid import LiveGrid, Prices
from commonwatt.protocol.live.readings import MeteredHousehold, Readings
from commonwatt.protocol.live.tariffs import held_tariffs
from commonwatt.protocol.machine import Machine
from commonwatt.protocol.offers import DirectReader, DirectWriter, MaskedReader, MaskedWriter
from commonwatt.protocol.ru.blind import BlindRu
from commonwatt.protocol.ru.household import Household
from commonwatt.protocol.ru.machine import Place
from commonwatt.protocol.ru.response import Responder, Response
from commonwatt.protocol.ru.rounds import RoundsRu
from commonwatt.protocol.sfc.blind import BlindSearch
from commonwatt.protocol.sfc.ledger import Facility
from commonwatt.protocol.sfc.machine import Sfc
from commonwatt.protocol.sfc.negotiation import Market, Negotiation, Rules
from commonwatt.protocol.sfc.rounds import Rounds
from commonwatt.protocol.tariffs import OwnTariffs
from commonwatt.protocol.terms import (
    GridSetup,
    Groups,
    ObserverSetup,
    RuSetup,
    Setup,
    SfcSetup,
    Terms,
    TrusteeSetup,
)
from commonwatt.protocol.three.billing import Billing
from commonwatt.protocol.three.computation import Computation
from commonwatt.protocol.three.seat import Seat
from commonwatt.protocol.three.seated import Seated
from commonwatt.protocol.trustee.machine import Trustee


@dataclass(frozen=True)
class Equipment:
    me: str
    terms: Terms
    setup: Setup
    series: Mapping[str, Array]
    books: Books
    key: X25519PrivateKey | None
    keys: Keys | None
    """In a signed market."""
    response: Response | Responder | None = None
    """An RU's own way of answering prices."""
    observed: bool = False
    """Whether the SFC reports its working to an observer."""
    pace: float = 0.0
    readings: Readings | None = None
    """Of a party with a meter."""
    prices: Prices | None = None
    """Of a live market's grid."""

    @property
    def rus(self) -> list[str]:
        """Those that can write to this party."""
        groups = {} if isinstance(self.setup, RuSetup | ObserverSetup) else self.setup.groups
        return [ru for members in groups.values() for ru in members]


class Parts(NamedTuple):
    """What an experiment may replace."""

    attendance: Callable[[Groups], Attendance] = Attendance
    rounds: type[Rounds] = Rounds
    computation: type[Computation[Any]] = Computation
    blind_ru: type[BlindRu] = BlindRu


HONEST = Parts()


def machine_of(own: Equipment, parts: Parts = HONEST) -> Machine:
    terms, setup, series, key = own.terms, own.setup, own.series, own.key
    match setup:
        case RuSetup() if key:
            return _ru(own, setup, key, parts)
        case SfcSetup() | GridSetup() | TrusteeSetup() if terms.blind and key and own.keys:
            return _seated(own, setup, key, own.keys, parts)
        case SfcSetup():
            reader = MaskedReader() if terms.offers == "masked" else DirectReader()
            rules = Rules(
                partial(parts.rounds, reader=reader), repeatable=False, sales_need_tariff=terms.signed
            )
            return _sfc(own, setup, parts.attendance(setup.groups), Facility(**series), rules)
        case GridSetup() if key:
            return Grid(terms, setup, key, series["retail"], series["feed_in"], own.books)
    raise ValueError(f"{own.me} lacks the keys that its role needs")


def _sfc(own: Equipment, setup: SfcSetup, attendance: Attendance, facility: Facility, rules: Rules) -> Sfc:
    return Sfc(own.terms, setup, attendance, facility, own.books, rules, own.observed, own.pace)


def _seated(
    own: Equipment,
    setup: SfcSetup | GridSetup | TrusteeSetup,
    key: X25519PrivateKey,
    keys: Keys,
    parts: Parts,
) -> Seated:
    terms, books, attendance = own.terms, own.books, parts.attendance(setup.groups)
    if isinstance(setup, GridSetup) and own.prices is None:
        prices = own.series["retail"], own.series["feed_in"]
        seat = Seat(terms, attendance, OwnTariffs(terms.calendar, *prices), keys, books, parts.computation)
        payouts = Payouts(seat, books)
        return Seated(BlindGrid(terms, setup, key, *prices, books, keys, seat, payouts), seat, payouts)
    seat = Seat(
        terms, attendance, held_tariffs(terms, books, keys.ring.tariff), keys, books, parts.computation
    )
    if isinstance(setup, GridSetup):
        assert own.prices
        payouts = Payouts(seat, books)
        return Seated(LiveGrid(terms, setup, key, own.prices, books, keys, seat, payouts), seat, payouts)
    if isinstance(setup, TrusteeSetup):
        return Seated(Trustee(terms, seat, books), seat, Billing(seat, books))
    readings = None if "demand" in own.series else own.readings
    facility = Facility(np.zeros(terms.calendar.slots)) if readings else Facility(**own.series)

    def negotiate(market: Market, window: range) -> Negotiation:
        if readings:
            facility.demand[window.start : window.stop] = readings.declare(window)
        return BlindSearch(market, window, seat)

    # Its peers repeat their outcomes.
    rules = Rules(negotiate, repeatable=True, sales_need_tariff=True, tariff=keys.ring.tariff)
    return Seated(_sfc(own, setup, attendance, facility, rules), seat, Billing(seat, books))


def household_of(own: Equipment) -> Household:
    if own.readings is None:
        return Household(**own.series)
    nothing = np.broadcast_to(0.0, own.terms.calendar.slots)
    return MeteredHousehold(nothing, nothing, nothing, **own.series, readings=own.readings)


def _ru(own: Equipment, setup: RuSetup, key: X25519PrivateKey, parts: Parts) -> Machine:
    terms, household, writer = own.terms, household_of(own), DirectWriter()
    response = own.response
    responder = response if response is None or isinstance(response, Responder) else Responder(response)
    place = Place(own.me, terms, setup.grid_key, own.books, setup.group, terms.signed, own.keys)
    if terms.blind:
        return parts.blind_ru(place._replace(counted_as=own.me), household, responder)
    if terms.offers == "masked":
        writer = MaskedWriter(Masker(terms.community, own.me, key, setup.peers), terms.price_budget)
    return RoundsRu(place, household, responder, writer)
