"""What the two ways of finding prices in memory share."""

from abc import ABC, abstractmethod
from collections import Counter

import numpy as np

from commonwatt.game.award import Deals
from commonwatt.game.window import Buyer
from commonwatt.memory.homes import Neighbourhood
from commonwatt.memory.pricing import Pricer
from commonwatt.scenario.model import Scenario


class Search(ABC):
    """Its arrays are by slot, for the whole run."""

    def __init__(self, scenario: Scenario, buyer: Buyer, homes: Neighbourhood, pricer: Pricer | None) -> None:
        self.market, self.buyer, self.homes, self.pricer = scenario.market, buyer, homes, pricer
        self.rounds = np.zeros(scenario.calendar.slots, np.int64)
        self.best_round = np.full(scenario.calendar.slots, np.nan)
        self.left_out: Counter[str] = Counter()
        """How often a group, or a blind RU, sat a slot out, by cause."""

    @property
    @abstractmethod
    def longest_window(self) -> int:
        """How many slots to take at once where the window changes no result."""

    @abstractmethod
    def negotiate(self, window: range) -> Deals:
        """Also notes, in `homes`, who was counted and what each offered."""
