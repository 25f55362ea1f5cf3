"""From what a party holds to its honest state machine. Here alone is it decided what kind of market that plays."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from commonwatt.game.arrays import Array
from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.books import Books
from commonwatt.protocol.computation import Computation
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.masks import Masker
from commonwatt.protocol.grid.blind import BlindGrid
from commonwatt.protocol.grid.machine import Grid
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
from commonwatt.protocol.sfc.negotiation import Rules
from commonwatt.protocol.sfc.rounds import Rounds
from commonwatt.protocol.terms import GridSetup, ObserverSetup, RuSetup, Setup, SfcSetup, Terms, TrusteeSetup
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

    @property
    def rus(self) -> list[str]:
        """Those that can write to this party."""
        groups = {} if isinstance(self.setup, RuSetup | ObserverSetup) else self.setup.groups
        return [ru for members in groups.values() for ru in members]


def machine_of(
    own: Equipment,
    attendance: Attendance | None = None,
    rounds: type[Rounds] = Rounds,
    computation: type[Computation] = Computation,
) -> Machine:
    """An experiment may supply the `attendance` of the SFC or the trustee, and the SFC's ways to find prices."""
    terms, setup, series, books, key, keys = own.terms, own.setup, own.series, own.books, own.key, own.keys
    match setup:
        case SfcSetup():
            attendance, rules = attendance or Attendance(setup.groups), _rules(own, rounds, computation)
            return Sfc(terms, setup, attendance, Facility(**series), books, rules, own.observed, own.pace)
        case TrusteeSetup() if terms.blind and keys:
            return Trustee(terms, terms.blind, attendance or Attendance(setup.groups), keys, books)
        case GridSetup() if key and terms.blind and keys:
            return BlindGrid(terms, setup, key, series["retail"], series["feed_in"], books, keys)
        case GridSetup() if key:
            return Grid(terms, setup, key, series["retail"], series["feed_in"], books)
        case RuSetup() if key:
            return _ru(own, setup, key)
    raise ValueError(f"{own.me} lacks the keys that its role needs")


def _rules(own: Equipment, rounds: type[Rounds], computation: type[Computation]) -> Rules:
    terms = own.terms
    if terms.blind and own.keys:
        search = partial(BlindSearch, computation=computation(terms, own.keys, own.books))
        return Rules(search, repeatable=True, sales_need_tariff=True)  # The trustee repeats its outcomes.
    reader = MaskedReader() if terms.offers == "masked" else DirectReader()
    return Rules(partial(rounds, reader=reader), repeatable=False, sales_need_tariff=terms.signed)


def _ru(own: Equipment, setup: RuSetup, key: X25519PrivateKey) -> Machine:
    terms, household, writer = own.terms, Household(**own.series), DirectWriter()
    response = own.response
    responder = response if response is None or isinstance(response, Responder) else Responder(response)
    place = Place(own.me, terms, setup.grid_key, own.books, setup.group, books_feed_in=terms.signed)
    if terms.blind and own.keys:
        return BlindRu(place._replace(counted_as=own.me), household, responder, own.keys, terms.blind)
    if terms.offers == "masked":
        writer = MaskedWriter(Masker(terms.community, own.me, key, setup.peers), terms.price_budget)
    return RoundsRu(place, household, responder, writer)
