"""Dishonest SFCs, so that users can test the privacy claims."""

from commonwatt.protocol.strategy import Honest
from commonwatt.protocol.terms import Behaviour

STRATEGIES: dict[Behaviour, type[Honest]] = {"honest": Honest}
