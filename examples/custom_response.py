"""Give one home its own way of answering prices, and run it in the real market.

Run: python examples/custom_response.py
"""

import tempfile

import commonwatt


def all_or_nothing(price: float, home: commonwatt.Home) -> float:
    """The kWh offered at a price: nothing below 28 cents, and from there all that can be spared."""
    return max(home.generation - home.essential, 0) if price >= 28 else 0


for label, responses in (("best response", {}), ("all or nothing", {"ru1": all_or_nothing})):
    with tempfile.TemporaryDirectory() as folder:
        result = commonwatt.run(out=folder, responses=responses)  # With no scenario, the paper's case.
        ru1 = result.rus[0]
        print(
            f"{label}: price {result.price:.2f}, ru1 sells {ru1['sold_kwh']:.2f} kWh, utility {ru1['utility']:.2f}"
        )
