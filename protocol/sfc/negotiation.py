"""What the SFC needs from either way of finding one window's prices: `rounds.py` or `blind.py`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from commonwatt.game.arrays import Array
from commonwatt.game.award import Deals
from commonwatt.game.supply import Absence
from commonwatt.game.window import Buyer
from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.books import Books
from commonwatt.protocol.deadline import Deadline
from commonwatt.protocol.machine import Out
from commonwatt.protocol.messages import Award, Message, Miss, Search
from commonwatt.protocol.tariffs import Tariffs
from commonwatt.protocol.terms import SfcSetup, Terms


@dataclass(frozen=True)
class Market:
    """What the SFC knows across windows."""

    terms: Terms
    setup: SfcSetup
    attendance: Attendance
    tariffs: Tariffs
    books: Books
    buyer: Buyer
    notice: Callable[[str], None]


class Turnout(NamedTuple):
    """How one slot's price was found, and who took part."""

    rus: int
    rounds: int
    best_round: int | None
    left_out: dict[str, Absence]
    degraded: bool
    unsearchable: bool | None = None
    missed: Miss | None = None


class Conclusion(NamedTuple):
    """How a window's search ended."""

    deals: Deals
    offered: Array
    """kWh at the price found, by slot and group."""
    turnouts: list[Turnout]


class Negotiation(ABC):
    def __init__(self, window: range, patience: float) -> None:
        self.window = window
        self.patience = patience
        """How many seconds of silence end a round."""
        self.rounds = 0
        self.waiting: set[str] = set()
        """Who has yet to answer in this round."""
        self.award: Award | None = None
        """The window's, if others have signed it."""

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
    def conclude(self) -> Conclusion:
        """Called once, after the last round."""

    def finish_round(self) -> None:  # noqa: B027
        """Nobody is waited for any longer."""

    def follow(self) -> None:  # noqa: B027
        """The SFC's seat has moved on."""

    def excuse(self, ru: str) -> None:  # noqa: B027
        """An RU has announced its absence."""

    def report(self) -> list[Search]:
        """What has changed since the last report, for the observer."""
        return []


class Rules(NamedTuple):
    """All that the SFC's machine needs to know of the kind of market."""

    negotiate: Callable[[Market, range], Negotiation]
    repeatable: bool
    """Whether a window that is negotiated again must end as before, so that a lost one can be made good."""
    sales_need_tariff: bool
    """Whether an RU can book no award before it has the tariff."""
    tariff: str | None = None
    """The roster's digest of the tariff, if it has one."""
