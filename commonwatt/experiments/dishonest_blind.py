"""Dishonest parties for a blind market, so that users can test its claims."""

import secrets
from collections.abc import Sequence
from copy import copy

from commonwatt.experiments.wrapper import Wrapper
from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.computation import Computation, Task, Words
from commonwatt.protocol.crypto.circuits import Half
from commonwatt.protocol.crypto.sharing import Program, Step
from commonwatt.protocol.machine import Machine, Out
from commonwatt.protocol.messages import Ask, Award, Bid, Demand, Message, Pin, Stall
from commonwatt.protocol.parties import Equipment, machine_of
from commonwatt.protocol.terms import Behaviour
from commonwatt.protocol.topics import from_base64, to_base64


def _doubled(slot: int, demand: Sequence[float]) -> Demand:
    return Demand(slot=slot, demand_kwh=tuple(2 * kwh for kwh in demand))


class Overask(Wrapper):
    """Asks prices of its own before the sweep's. With the outcome in hand, it asks for a second opening."""

    _demand: Demand | None = None

    def alter(self, out: list[Out]) -> list[Out]:
        altered = []
        for each in out:
            match message := each.message:
                case Ask():
                    own = tuple(tuple(price + 1 for price in prices[:-1]) for prices in message.sweeps)
                    altered.append(self.out(message.model_copy(update={"sweeps": own})))
                case Demand():
                    self._demand = message
                case Award() if self._demand and self._demand.slot == message.slots[0]:
                    demand, self._demand = self._demand, None
                    again = (
                        Stall(slot=demand.slot, attempt=0),
                        _doubled(demand.slot, demand.demand_kwh),
                        demand,
                    )
                    altered += map(self.out, again)
            altered.append(each)
        return altered


class Snoop(Wrapper):
    """Feigns a crash in each window's first attempt, and declares another demand for the retry."""

    def receive(self, sender: str, message: Message, now: float) -> list[Out]:
        if isinstance(message, Pin) and message.attempt == 0:
            feigned = (_doubled(message.slot, message.demand_kwh), Stall(slot=message.slot, attempt=0))
            return list(map(self.out, feigned))
        return super().receive(sender, message, now)


class DropsAHome(Computation):
    """Leaves one home out of its share of the sums, in the hope of seeing the total without it."""

    def program(self, task: Task, bids: Sequence[Words] | None) -> Program[Half | None]:
        if task.pin.stage != "check":
            task = copy(task)
            task.homes = task.homes[1:]
        return super().program(task, bids)


class Split(Wrapper):
    """Before each award, sends one that lists another home as absent."""

    def __init__(self, inner: Machine, home: str) -> None:
        super().__init__(inner)
        self._home = home

    def alter(self, out: list[Out]) -> list[Out]:
        awards = [each.message for each in out if isinstance(each.message, Award)]
        shortened = [{"absent": tuple((*absent, self._home) for absent in award.absent)} for award in awards]
        return [self.out(a.model_copy(update=s)) for a, s in zip(awards, shortened, strict=True)] + out


class Tampers(Computation):
    """Sends random bytes in place of every tenth share."""

    def program(self, task: Task, bids: Sequence[Words] | None) -> Program[Half | None]:
        honest, number = super().program(task, bids), 0
        try:
            step = next(honest)
            while True:
                if (number := number + 1) % 10 == 0:
                    step = Step(
                        {to: secrets.token_bytes(len(data)) for to, data in step.send.items()}, step.expect
                    )
                step = honest.send((yield step))
        except StopIteration:
            return None


def sfc(behaviour: Behaviour, own: Equipment, attendance: Attendance | None) -> Machine:
    assert own.setup.role == "sfc"
    computation = {"split": DropsAHome, "tamper": Tampers}.get(behaviour, Computation)
    machine = machine_of(own, attendance, computation=computation)
    if behaviour == "split":
        return Split(machine, next(iter(own.setup.groups.values()))[0])
    wrapper = {"overask": Overask, "snoop": Snoop}.get(behaviour)
    return wrapper(machine) if wrapper else machine


class Nonsense(Wrapper):
    """An RU that bids random words."""

    def alter(self, out: list[Out]) -> list[Out]:
        return [self._garbled(each.message) if isinstance(each.message, Bid) else each for each in out]

    def _garbled(self, bid: Bid) -> Out:
        words = secrets.token_bytes(len(from_base64(bid.words)))
        return self.out(bid.model_copy(update={"words": to_base64(words)}))
