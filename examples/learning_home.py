"""A home that learns, from its own sales alone, whether holding energy back pays.

Run: python examples/learning_home.py
"""

import tempfile

import numpy as np

import commonwatt


class Learner:
    """Tries each way of overstating its k for one slot, and then keeps to the one that gained most."""

    def __init__(self):
        self.untried, self.gains = [1.05, 1.1, 1.15, 1.2, 1.3], {}
        self.factor = 1.0

    def offer_curve(self, prices, home):
        """The paper's best response, with its k times the factor, at all of a slot's prices at once."""
        return home.generation - np.clip(self.factor * home.k / prices - 1, home.essential, home.generation)

    def settled(self, sale):
        self.gains[self.factor] = sale.gain
        self.factor = self.untried.pop(0) if self.untried else max(self.gains, key=self.gains.get)


# The paper's case, twelve times over.
scenario = commonwatt.load(overrides={"time.slots": 12, "market.offers": "blind"})
home = Learner()
result = commonwatt.simulate(scenario, responses={"ru3": home})
print(
    f"Truthful, it gains {home.gains[1.0]:.2f} cents a slot; at {home.factor} k, {home.gains[home.factor]:.2f}"
)
print(f"The price goes from {result.slots[0]['price']} to {result.slots[-1]['price']}")

with tempfile.TemporaryDirectory() as folder:
    real = commonwatt.run(scenario, out=folder, responses={"ru3": Learner()})
    print(f"The same through the broker: {real.slots == result.slots}")
