"""What the SFC needs from either way of finding one window's prices: `rounds.py` or `blind.py`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from commonwatt.game.arrays import Array
from commonwatt.game.search import Slot
from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.books import Books
from commonwatt.protocol.deadline import Deadline
from commonwatt.protocol.machine import Out
from commonwatt.protocol.messages import Absence, Message, Search
from commonwatt.protocol.sfc.battery import BatteryControl
from commonwatt.protocol.sfc.supply import SlotSupply
from commonwatt.protocol.tariffs import Tariffs
from commonwatt.protocol.terms import SfcSetup, Terms
from commonwatt.protocol.units import to_cents


@dataclass(frozen=True)
class Market:
    """What the SFC knows across windows."""

    terms: Terms
    setup: SfcSetup
    attendance: Attendance
    tariffs: Tariffs
    books: Books
    demand: Array
    battery: BatteryControl | None
    notice: Callable[[str], None]

    def slot(self, index: int) -> Slot:
        retail, feed_in = map(to_cents, self.tariffs.at(index))
        return Slot(float(self.demand[index]), retail, feed_in, self.setup.margin, self.setup.cost)


class Turnout(NamedTuple):
    """How one slot's price was found, and who took part."""

    rus: int
    rounds: int
    best_round: int | None
    left_out: dict[str, Absence]
    degraded: bool
    unsearchable: bool | None = None


class Negotiation(ABC):
    def __init__(self, slots: list[SlotSupply], patience: float) -> None:
        self.slots = slots
        self.patience = patience
        """How many seconds of silence end a round."""
        self.rounds = 0
        self.waiting: set[str] = set()
        """Who has yet to answer in this round."""
        self.progress = 0
        """Rises with any other sign that the round is moving."""
        self.confirmation: str | None = None

    @abstractmethod
    def next_round(self) -> bool:
        """Begin a round, unless every price is found."""

    @abstractmethod
    def ask(self, deadline: Deadline) -> list[Message]:
        """The round's question, at first or again."""

    @abstractmethod
    def receive(self, sender: str, message: Message) -> list[Out]: ...

    @abstractmethod
    def give_up(self) -> None:
        """Those who are waited for stay silent."""

    @abstractmethod
    def turnout(self, slot: SlotSupply) -> Turnout: ...

    def finish_round(self) -> None:  # noqa: B027
        """Nobody is waited for any longer."""

    def excuse(self, ru: str) -> None:  # noqa: B027
        """An RU has announced its absence."""

    def report(self) -> list[Search]:
        """What has changed since the last report, for the observer."""
        return []


class Rules(NamedTuple):
    """All that the SFC's machine needs to know of the kind of market."""

    negotiate: Callable[[Market, list[SlotSupply]], Negotiation]
    repeatable: bool
    """Whether a window that is negotiated again must end as before, so that a lost one can be made good."""
    sales_need_tariff: bool
    """Whether an RU can book no award before it has the tariff."""
