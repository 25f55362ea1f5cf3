"""Who sells to whom under each scheme, at what price, and what that saves each member.

The members are the facility and the homes, with their loads as measured. A member's `net` is its load less its
generation: a deficit if positive, and a surplus if negative. Each array is by slot, or by choice for one slot.
"""

from typing import NamedTuple

import numpy as np

from commonwatt.game.arrays import Array, Values
from commonwatt.scenario.tables import Scheme

AMONG_ALL: tuple[Scheme, ...] = ("everyone", "everyone-static")
"""In these, every member may buy and sell. In the others, homes sell to the facility."""
NOISE = 1e-9
"""Cents or kWh: above the error of a float, and below anything that a tariff or a meter can mean."""
_NEARLY_ZERO = 1e-100


def supply_demand_price(worth: Values, export: Values, ratio: Values) -> Array:
    """Falls from `worth` to `export` as surplus over deficit rises to 1. It is 0 where `export` is."""
    worth = np.maximum(worth, export)
    return _over(worth * export, (worth - export) * np.minimum(ratio, 1.0) + export)


def _over(part: Values, whole: Values) -> Array:
    return np.asarray(part / np.maximum(whole, _NEARLY_ZERO))


class Allocation(NamedTuple):
    """What is shared is the lesser of what is offered and what is wanted. Each side is served in proportion."""

    price: Values
    shared: Array
    served: Array
    """The share of what a buyer asks for that it gets."""
    taken: Array
    """The share of a seller's surplus that is sold."""
    most: Values
    """The kWh that one member may ask for."""


class Pool(NamedTuple):
    """One scheme's terms, with what the homes bring to it. Only the facility's part is left open."""

    scheme: Scheme
    members: int
    fee: float
    retail: Values
    export: Values
    """The feed-in price, or 0 if that is negative."""
    price: Values
    """Under "supply-demand", the lowest that it can be."""
    open: Values
    """1 where the price suits both a seller and the facility, and 0 where nothing is shared."""
    surplus: Values
    """The homes' total."""
    wanted: Values = 0.0
    """What the homes would buy."""

    def offered(self, facility: Array) -> Values:
        own = np.maximum(-facility, 0.0) if self.scheme in AMONG_ALL else 0.0
        return self.open * (self.surplus + own)

    def most(self, offered: Values) -> Values:
        return offered / self.members if self.scheme == "everyone-static" else np.inf

    def asked_by_home(self, net: Array, retail: Array, most: Values) -> Array:
        """A home buys only where that is no dearer than its own retail price."""
        return np.asarray(np.clip(net, 0.0, most) * (self.price + self.fee <= retail + NOISE))

    def allocate(self, facility: Array) -> Allocation:
        offered, deficit = self.offered(facility), np.maximum(facility, 0.0)
        most, price = self.most(offered), self.price
        wanted = self.wanted + np.minimum(deficit, most)
        shared = np.minimum(offered, wanted)
        if self.scheme == "supply-demand":
            price = supply_demand_price(self.retail - self.fee, self.export, _over(offered, deficit))
        return Allocation(price, shared, _over(shared, wanted), _over(shared, offered), most)

    def saving(self, allocation: Allocation, net: Array, retail: Values, buys: bool = True) -> Array:
        """How far a member's bill falls below that with the grid alone."""
        price, _, served, taken, most = allocation
        from_selling = np.maximum(price - self.export, 0.0) * taken * np.maximum(-net, 0.0)
        if not buys:
            return np.asarray(from_selling)
        bought = served * np.minimum(np.maximum(net, 0.0), most)
        return np.asarray(from_selling + np.maximum(retail - self.fee - price, 0.0) * bought)

    def by_slot(self, slots: int) -> list["Pool"]:
        """One for each slot, with plain numbers."""
        columns = (np.broadcast_to(values, slots).tolist() for values in self[3:])
        return [Pool(self.scheme, self.members, self.fee, *row) for row in zip(*columns, strict=True)]
