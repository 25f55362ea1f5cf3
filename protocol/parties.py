"""From what a party holds to its honest state machine."""

from collections.abc import Mapping
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from commonwatt.game.arrays import Array
from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.books import Books
from commonwatt.protocol.computation import Computation
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.grid.blind import BlindGrid
from commonwatt.protocol.grid.machine import Grid
from commonwatt.protocol.machine import Machine
from commonwatt.protocol.ru.blind import BlindRu
from commonwatt.protocol.ru.household import Household, Response
from commonwatt.protocol.ru.rounds import RoundsRu
from commonwatt.protocol.sfc.machine import Sfc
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
    response: Response | None = None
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
    own: Equipment, attendance: Attendance | None = None, way: type[Rounds] | Computation | None = None
) -> Machine:
    """An experiment may supply the `attendance` of the SFC or the trustee, and the SFC's `way` to find prices."""
    terms, setup, series, books, key = own.terms, own.setup, own.series, own.books, own.key
    keys = own.keys if terms.blind else None
    match setup:
        case SfcSetup():
            attendance = attendance or Attendance(setup.groups)
            way = way or (Computation(terms, keys, books) if keys else Rounds)
            return Sfc(terms, setup, attendance, series["demand"], books, way, own.observed, own.pace)
        case TrusteeSetup() if keys:
            return Trustee(terms, attendance or Attendance(setup.groups), keys, books)
        case GridSetup() if key and keys:
            return BlindGrid(terms, setup, key, series["retail"], series["feed_in"], books, keys)
        case GridSetup() if key:
            return Grid(terms, setup, key, series["retail"], series["feed_in"], books)
        case RuSetup() if keys:
            return BlindRu(terms, setup, keys, Household(**series), books, own.response)
        case RuSetup() if key:
            return RoundsRu(own.me, terms, setup, key, Household(**series), books, own.response)
    raise ValueError(f"{own.me} lacks the keys that its role needs")
