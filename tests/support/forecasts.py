"""A street whose weather changes from day to day, for the tests of forecasts."""

import numpy as np

SLOTS_A_DAY = 4


def street(days=8, seed=0, forecast="history", **market):
    """Five homes over the end of a month. The last has a constant k, and the others a load."""
    rng, slots = np.random.default_rng(seed), days * SLOTS_A_DAY
    sun = (rng.uniform(0.2, 1, (days, 1)) * [0, 6, 9, 1]).ravel()
    homes = [
        {"name": f"ru{n}", "generation": (sun * rng.uniform(0.8, 1.2, slots)).round(3).tolist()}
        for n in range(1, 6)
    ]
    for home in homes[:-1]:
        home["load"] = rng.uniform(0.5, 3, slots).round(3).tolist()
    homes[-1]["k"] = 30
    return {
        "name": "street",
        "currency": "EUR",
        "time": {"start": "2024-05-27T00:00:00", "slots": slots, "minutes": 1440 // SLOTS_A_DAY},
        "market": {"offers": "blind", "horizon": SLOTS_A_DAY, "step": 2, "timeout": 120} | market,
        "grid": {"retail": [20, 30, 40, 30] * days, "feed_in": 8},
        "sfc": {"demand": 18},
        "ru": [home | {"forecast": forecast} for home in homes],
    }
