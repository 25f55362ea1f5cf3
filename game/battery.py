"""The SFC's battery: its physics, and the paper's rule for running it.

Battery energy is measured at the meter, and is negative while discharging. It adds to demand (20).
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from commonwatt.game.arrays import Array, Values

Threshold = float | Literal["auto"]


@dataclass(frozen=True)
class Battery:
    """Capacity in kWh, power in kW at the meter, and the efficiency σ of each direction."""

    capacity: float
    power: float
    efficiency: float

    def stored(self, metered: Values) -> Array:
        """The change in level that `metered` kWh cause. Either way, the loss comes out of the store."""
        return np.asarray(np.minimum(metered * self.efficiency, metered / self.efficiency))

    def metered(self, stored: Values) -> Array:
        """The kWh at the meter that change the level by `stored`."""
        return np.asarray(np.maximum(stored * self.efficiency, stored / self.efficiency))

    def next_level(self, level: float, metered: float) -> float:
        """The level after a slot. Rounding never takes it outside [0, capacity]."""
        return min(max(level + float(self.stored(metered)), 0.0), self.capacity)

    def limits(self, level: float, demand: float, hours: float) -> tuple[float, float]:
        """The least and most kWh at the meter that the level, the rate and the ban on export allow."""
        rate = self.power * hours
        return (
            0.0 - min(rate, max(demand, 0.0), level * self.efficiency),
            min(rate, (self.capacity - level) / self.efficiency),
        )

    def clip(self, wanted: float, level: float, demand: float, hours: float) -> float:
        """As much of `wanted` as is possible in a slot that lacks `demand` without the battery."""
        least, most = self.limits(level, demand, hours)
        return min(max(wanted, least), most)


def thresholds(
    retail: Array, efficiency: float, charge_below: Threshold = "auto", discharge_above: Threshold = "auto"
) -> tuple[float, float]:
    """The prices to charge below and to discharge above, choosing any "auto" from a day's tariff.

    They cut the day's range into thirds, and move apart until the gap pays for the round trip's losses.
    """
    low, high = float(retail.min()), float(retail.max())
    third = (high - low) / 3
    round_trip = efficiency**2
    if discharge_above == "auto":
        break_even = 0.0 if charge_below == "auto" else charge_below / round_trip
        discharge_above = max(high - third, break_even, 0.0)
    if charge_below == "auto":
        charge_below = min(low + third, discharge_above * round_trip, discharge_above)
    return charge_below, discharge_above


def paper_day(
    battery: Battery,
    retail: Array,
    demand: Array,
    hours: float,
    *,
    level: float,
    charge_below: float,
    discharge_above: float,
    charge_target: float,
    discharge_target: float,
) -> Array:
    """Equations (21) to (23) as printed, for a day that starts at `level`.

    They do not follow the level through the day, so each slot still needs `Battery.clip`.
    """
    rate = battery.power * hours
    charge = _spread(max(charge_target - level, 0.0) * battery.efficiency, charge_below - retail)
    discharge = _spread(
        max(charge_target - discharge_target, 0.0) * battery.efficiency, retail - discharge_above
    )
    return np.asarray(
        np.minimum(charge, rate) - np.minimum(np.minimum(discharge, rate), np.maximum(demand, 0.0))
    )


def _spread(energy: float, beyond: Array) -> Array:
    """Share `energy` among the slots that are beyond a threshold, in proportion to how far."""
    # A tariff scaled from other units can miss a threshold that it equals by a rounding error.
    weights = np.where(beyond > 1e-9, beyond, 0.0)
    total = float(weights.sum())
    return weights * (energy / total) if total else weights
