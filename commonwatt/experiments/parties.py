"""A party as a scenario asks for it: honest, or wrapped in a dishonest behaviour, an absence or a lossy link."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from commonwatt.agents.folder import Folder
from commonwatt.agents.party import equip, keys_of, login_of
from commonwatt.agents.shell import Agent
from commonwatt.experiments import dishonest_blind
from commonwatt.experiments.dishonest_sfc import ROUNDS_OF
from commonwatt.experiments.faulty import FaultyAgent
from commonwatt.experiments.offline import Offline, PlannedAttendance
from commonwatt.experiments.recorder import Recorder
from commonwatt.protocol.live.clocked import by_the_clock
from commonwatt.protocol.machine import Follower, Machine
from commonwatt.protocol.observer import Observer
from commonwatt.protocol.parties import Equipment, Parts, machine_of
from commonwatt.protocol.ru.response import Responder, Response
from commonwatt.protocol.terms import SfcSetup
from commonwatt.scenario.faults import Faults

_NO_FAULTS = Faults()


def open_party(
    path: Path,
    *,
    durable: bool = False,
    observed: bool = False,
    pace: float = 0.0,
    response: Response | Responder | None = None,
    faults: Faults | None = None,
) -> Agent:
    """Like `open_agent`, with the `behaviour` that the folder names, and with an RU's own `response`."""
    own, login, store = equip(path, durable=durable, observed=observed, pace=pace, response=response)
    machine = by_the_clock(experimental_machine(own, faults or _NO_FAULTS))
    if faults and faults.touch_messages:
        return FaultyAgent(machine, login, store, own.rus, own.keys, faults)
    return Agent(machine, login, store, own.rus, own.keys)


def open_observer(path: Path, trace: Path, strangers: Sequence[str] = ()) -> Agent:
    folder = Folder(path)
    party, secrets = folder.party(), folder.secrets()
    _, keys = keys_of(party, secrets)
    return Recorder(Observer(party.terms), login_of(party, secrets), trace, strangers, keys)


def injected(agent: Agent) -> Counter[str]:
    """A running count of what the scenario's faults do to this party's messages."""
    return agent.injected if isinstance(agent, FaultyAgent) else Counter()


def experimental_machine(own: Equipment, faults: Faults = _NO_FAULTS) -> Machine:
    parts, behaviour = Parts(), getattr(own.setup, "behaviour", "honest")
    if faults.offline:
        parts = parts._replace(attendance=partial(PlannedAttendance, faults=faults, terms=own.terms))
    if isinstance(own.setup, SfcSetup) and not own.terms.blind:
        parts = parts._replace(rounds=ROUNDS_OF[own.setup.behaviour])
    cheats = own.terms.blind and behaviour != "honest"
    machine = dishonest_blind.machine(behaviour, own, parts) if cheats else machine_of(own, parts)
    if own.me in faults.offline and isinstance(machine, Follower):
        return Offline(machine, faults.absences(own.me, own.terms.horizon, own.terms.calendar.slots))
    return machine
