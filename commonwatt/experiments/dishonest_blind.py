"""Dishonest parties for a blind market, so that users can test its claims."""

from collections.abc import Sequence
from hashlib import sha256
from typing import Any

import numpy as np

from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.sharing import Pad, Program, Session, Step, Words
from commonwatt.protocol.crypto.signing import award_digest, endorse
from commonwatt.protocol.machine import Machine, Out
from commonwatt.protocol.messages import (
    Ask,
    Award,
    Demand,
    Holding,
    Message,
    Outcome,
    Pin,
    Share,
    Stall,
    Trouble,
    Vote,
)
from commonwatt.protocol.parties import Equipment, Parts, machine_of
from commonwatt.protocol.ru.blind import BlindRu
from commonwatt.protocol.ru.household import Whole
from commonwatt.protocol.ru.response import Responder
from commonwatt.protocol.sizes import award_for
from commonwatt.protocol.sweep import Sweep
from commonwatt.protocol.three.computation import Computation
from commonwatt.protocol.topics import from_base64, to_base64
from commonwatt.protocol.wrapper import Wrapper


def machine(behaviour: str, own: Equipment, parts: Parts) -> Machine:
    assert own.keys
    match behaviour:
        case "overask":
            return Overask(machine_of(own, parts))
        case "snoop":
            return Snoop(machine_of(own, parts))
        case "tamper":
            return machine_of(own, parts._replace(computation=Tampers))
        case "steer":
            return Steer(machine_of(own, parts._replace(computation=OpensFalsely)), own.keys)
        case "split":
            return Split(machine_of(own, parts), own.rus[0])
    return machine_of(
        own, parts._replace(blind_ru={"nonsense": Nonsense, "overstate": Overstates}[behaviour])
    )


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

    _demand: Demand | None = None

    def alter(self, out: list[Out]) -> list[Out]:
        feigned: list[Message] = []
        for _, message in out:
            match message, self._demand:
                case Demand() as demand, _:
                    self._demand = demand
                case Share(attempt=0, step=2, month=None), Demand(slot=slot, demand_kwh=kwh):
                    feigned += [_doubled(slot, kwh), Stall(slot=slot, attempt=0)]
        return [*out, *map(self.out, feigned)]


class Alters(Computation[Any]):
    """Follows the protocol, but for what `alter` makes of each step's messages."""

    def alter(self, number: int, step: Step) -> Step:
        return step

    def program(self, session: Session) -> Program[Any]:
        honest, number = super().program(session), 0
        try:
            step = next(honest)
            while True:
                step, number = honest.send((yield self.alter(number, step))), number + 1
        except StopIteration as end:
            return end.value


def _flipped(step: Step, at: int) -> Step:
    flipped = {to: bytearray(data) for to, data in step.send.items()}
    for data in flipped.values():
        data[at] ^= 1
    return step._replace(send={to: bytes(data) for to, data in flipped.items()})


class Tampers(Alters):
    """Flips one bit of its share of the first multiplication."""

    def alter(self, number: int, step: Step) -> Step:
        return _flipped(step, 0) if number == 1 else step


class OpensFalsely(Alters):
    """Flips a bit of the price in the share that it opens."""

    def alter(self, number: int, step: Step) -> Step:
        return _flipped(step, -1) if step.kind == "opening" else step


class Steer(Wrapper):
    """Signs an outcome with other prices before the true one. As the SFC, it tries that on the homes too."""

    def __init__(self, inner: Machine, keys: Keys) -> None:
        super().__init__(inner)
        self._keys = keys

    def alter(self, out: list[Out]) -> list[Out]:
        forged: list[Message] = []
        for _, message in out:
            match message:
                case Outcome() | Award() if any(message.prices):
                    forged.append(self._dearer(message))
                case Vote(outcome=Outcome() as outcome, words=None) if any(outcome.prices):
                    forged.append(Vote.model_validate({"outcome": self._dearer(outcome)}))
        return [*map(self.out, forged), *out]

    def _dearer(self, true: Outcome | Award) -> Message:
        forged = true.model_copy(update={"prices": tuple(price and price + 1 for price in true.prices)})
        digest = award_digest(award_for(forged) if isinstance(forged, Outcome) else forged)
        endorsements = (true.endorsements or {}) | {self.me: endorse(digest, Trouble(), self._keys)}
        return forged.model_copy(update={"endorsements": endorsements})


class Split(Wrapper):
    """Says that the first home sent no bid, and signs a pin without it. As the SFC, it tells the homes so too."""

    def __init__(self, inner: Machine, home: str) -> None:
        super().__init__(inner)
        self._home, self._hidden_at = home, -1

    def alter(self, out: list[Out]) -> list[Out]:
        altered: list[Out] = []
        for topic, message in out:
            match message:
                case Holding(lacking=lacking) if message.digests and self._home not in lacking:
                    self._hidden_at, digests = message.slot, to_base64(from_base64(message.digests)[32:])
                    message = Holding(
                        slot=message.slot, lacking={self._home: "silent", **lacking}, digests=digests
                    )
                case Pin():
                    message = self._without_home(message)
                case Vote(pin=Pin() as pin):
                    message = Vote(pin=self._without_home(pin))
                case Award():
                    absent = tuple((*names, self._home) for names in message.absent)
                    altered.append(self.out(message.model_copy(update={"absent": absent})))
            altered.append(Out(topic, message))
        return altered

    def _without_home(self, pin: Pin) -> Pin:
        left_out = {self._home: "silent", **pin.left_out} if pin.slot == self._hidden_at else pin.left_out
        return pin.model_copy(update={"left_out": left_out})


class Nonsense(BlindRu):
    """Bids random words."""

    def words(self, sweep: Sweep, energy: Words) -> Words:
        noise = Pad(sha256(self.me.encode() + sweep.blocks).digest()).xor(bytes(len(sweep.blocks)))
        return np.frombuffer(noise, "<u8").reshape(-1, 2).copy()


class Overstates(BlindRu):
    """Offers a thousand times its generation, at every price."""

    def energy(self, sweep: Sweep, slots: Whole, prices: Whole, responder: Responder | None) -> Words:
        kwh = 1000 * self._household.generation[np.asarray(slots)]
        return np.asarray(np.rint(kwh * self._per_kwh), np.uint64)
