"""The units and limits of the wire. Masks, budgets and stores use these same integers."""

import numpy as np

from commonwatt.game.arrays import Array

PER_CENT = 1_000_000
"""A price travels as a whole number of millionths of a cent."""

PER_KWH = 1_000_000
"""A masked offer travels as whole milliwatt-hours, modulo 2^64."""

MAX_PRICE = 1_000_000
"""Cents per kWh, of either sign."""

MAX_OFFER = 1_000_000
"""kWh from one RU in one slot. Far below 2^64 mWh, so that a corrupt group sum almost surely exceeds it."""

MAX_PRICES = 10_000
"""Candidate prices in one slot."""

MAX_PRICES_PER_MESSAGE = 20_000
MAX_HORIZON = 1_000


def blind_units(homes: int) -> int:
    """Units of energy in a kWh, in a blind market.

    Whole milliwatt-hours would move the last digit of the paper's cost, so a small community counts in tenths.
    A large one needs the room for its totals.
    """
    return 10 * PER_KWH if homes <= 100 else PER_KWH


def to_wire(cents: float) -> int:
    return round(cents * PER_CENT)


def to_cents(price: int) -> float:
    return price / PER_CENT


def as_announced(cents: Array) -> Array:
    """A tariff as the other parties hear it."""
    return np.asarray(np.rint(cents * PER_CENT) / PER_CENT)
