"""A privacy-preserving community energy market, run by agents over MQTT.

The names in `__all__` are the public Python interface. They load on first use, so that an agent or
`commonwatt --help` imports only what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from commonwatt.errors import InputError, RunError

if TYPE_CHECKING:
    from commonwatt.memory.pricing import SlotMarket
    from commonwatt.memory.result import simulate
    from commonwatt.planning.assessment import plan
    from commonwatt.protocol.ru.response import Home, Sale
    from commonwatt.scenario.loader import load
    from commonwatt.scenario.model import Scenario
    from commonwatt.simulation.api import Result, read_run, run, run_async
    from commonwatt.studies.api import study

__all__ = [
    "Home",
    "InputError",
    "Result",
    "RunError",
    "Sale",
    "Scenario",
    "SlotMarket",
    "load",
    "plan",
    "read_run",
    "run",
    "run_async",
    "simulate",
    "study",
]

_HOMES = {
    "Home": "protocol.ru.response",
    "Sale": "protocol.ru.response",
    "load": "scenario.loader",
    "plan": "planning.assessment",
    "Scenario": "scenario.model",
    "Result": "simulation.api",
    "read_run": "simulation.api",
    "run": "simulation.api",
    "run_async": "simulation.api",
    "SlotMarket": "memory.pricing",
    "simulate": "memory.result",
    "study": "studies.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'commonwatt' has no attribute {name!r}")
    return getattr(import_module(f"commonwatt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
