"""The battery as the SFC's folder and books hold it. `game/control.py` runs it."""

import numpy as np

from commonwatt.game.battery import Battery
from commonwatt.game.control import Memory
from commonwatt.game.dispatch import Settings
from commonwatt.game.search import Curve
from commonwatt.protocol.books import BatteryState
from commonwatt.protocol.terms import BatteryTerms


def settings_of(terms: BatteryTerms) -> Settings:
    values = terms.model_dump()
    return Settings(Battery(values.pop("capacity"), values.pop("power"), values.pop("efficiency")), **values)


def saved(memory: Memory) -> BatteryState:
    curves = [
        (minute, prices.tolist(), supply.tolist()) for minute, (prices, supply) in memory.curves.items()
    ]
    return BatteryState(level=memory.level, day_level=memory.day_level, curves=curves, opened=memory.opened)


def restored(state: BatteryState) -> Memory:
    curves = {minute: Curve(np.array(prices), np.array(supply)) for minute, prices, supply in state.curves}
    return Memory(state.level, state.day_level, curves, state.opened)
