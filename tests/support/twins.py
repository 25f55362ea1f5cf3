"""Random scenarios, each settled by `run` through a broker and by `simulate`, which must agree.

Run more of them: .venv/bin/python -m tests.support.twins FIRST_SEED COUNT
"""

import sys
import tempfile

import numpy as np

import commonwatt

_ONLY_ON_A_BROKER = ("messages", "dropped", "clearing", "faults", "seconds", "market_seconds")


class Learner:
    """Its offers depend on every field of every sale so far, so a sale that is late or wrong changes the market."""

    def __init__(self):
        self.sales, self.floor = [], 10.0

    def __call__(self, price, home):
        return home.generation * min(max((price - self.floor) / 20, 0), 1)

    def settled(self, sale):
        self.sales.append(sale)
        self.floor = (self.floor + sale.gain + sale.revenue + sale.offered_kwh + (sale.price or 3)) % 20


class Curved(Learner):
    def offer_curve(self, prices, home):
        return home.generation * np.clip((prices - self.floor) / 20, 0, 1)


def step(price, home):
    return max(home.generation - home.essential, 0) if price >= 15 else 0


def falling(price, home):
    return home.generation * (price < 12 + home.start.hour)


def scenario(seed):
    """The document, and a function that makes its responses anew. Round numbers make ties."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def series(low, high, zeros=0.0):
        values = rng.uniform(low, high, pick(1, slots, slots)) * (rng.random(slots) >= zeros)
        return values.round(pick(0, 2, 12)).tolist()

    offers, search = ("direct", "masked", "blind")[seed % 3], ("sweep", "probe")[seed // 3 % 2]
    slots, homes = int(rng.integers(1, 15)), int(rng.integers(3, 8))
    market = {
        "offers": offers,
        "search": search,
        "cost": ("capped", "paper")[seed // 6 % 2],
        "horizon": pick(1, 2, 3, 5, 24, "auto"),
        "step": pick(0.5, 1.7) if offers == "blind" else pick(4, 6.3),
        "margin": pick(0.01, 0.01, 1.5),
        "price_budget": 24 if search == "sweep" else pick(5, 10, 16),
        "group_size": pick(3, 8),
        "min_sellers": pick(1, 2, 3),
        "timeout": 60,
    }
    document = {
        "seed": seed,
        "time": {
            "start": pick("2024-03-30T18:00:00", "2024-10-26T12:00:00", "2024-06-30T20:00:00"),
            "timezone": pick("UTC", "Europe/London"),
            "slots": slots,
            "minutes": pick(30, 60, 360, 480),
        },
        "market": market,
        "grid": {"retail": series(pick(-5, 20), 60), "feed_in": series(pick(-4, 5), 12)},
        "sfc": {"demand": series(0, pick(5, 40), zeros=pick(0, 0.3))},
        "ru": [{"name": f"ru{n}", "generation": series(0, 10, zeros=0.25)} for n in range(homes)],
    }
    for home in document["ru"]:
        measured = {"load": series(0, 4), "reference_price": 9, "essential_share": pick(0, 0.5, 1)}
        home |= pick(
            measured, {"k": series(5, 200), "essential": series(0, 2)}, {"k": {"uniform": [10, 150]}}
        )
        home |= pick({}, {}, {}, {"acts_as_k": series(5, 200)})
    if policy := (None, "paper", "optimal")[seed // 12 % 3]:
        size = {"capacity": pick(10, 37.5), "power": pick(2, 9), "initial": pick(0, 5)}
        document["sfc"]["battery"] = size | {"policy": policy, "efficiency": pick(0.9, 1)}
    if rng.random() < 0.2:
        first, last = sorted(rng.integers(1, slots + 1, 2).tolist())
        document["faults"] = {"offline": [{"ru": pick("ru0", "ru2"), "first": first, "last": last}]}
    makers = (Learner, Curved, lambda: step, lambda: falling)
    own = {f"ru{n}": pick(*makers) for n in range(pick(0, 0, 0, 1, 2, homes))}
    market |= pick({}, {}, {"price": "mid-market"}, {"price": pick(5, 12, 21.5)})
    market |= pick({}, {"fee": pick(2, 0.1234567, 15)})
    document["sfc"] |= pick({}, {"generation": series(0, pick(5, 40), zeros=0.3)})
    document["ru"][1] |= pick({}, {"retail": series(10, 40)})
    market |= pick({}, {}, {"max_offer": pick(2.5, 20)})
    for home in document["ru"]:
        home |= pick({}, {}, {"blur": 0.2}) if not home.keys() & {"load", "acts_as_k"} else {}
    forecasts = pick([{}], [{}, {"forecast": "history"}, {"forecast": series(0, 6, zeros=0.2)}])
    for home in document["ru"]:
        home |= {} if home["name"] in own else pick(*forecasts)
    return document, lambda: {name: make() for name, make in own.items()}


def compare(seed, folder):
    """Returns the result in memory."""
    document, responses = scenario(seed)
    loaded, theirs, ours = commonwatt.load(document), responses(), responses()
    real = commonwatt.run(loaded, out=folder, trace=False, responses=theirs)
    found = commonwatt.simulate(loaded, responses=ours)
    assert found.slots == real.slots
    assert found.rus == real.rus
    assert list(found.summary) == list(real.summary)
    assert _shared(found.summary) == _shared(real.summary)
    for name, response in ours.items():
        assert getattr(response, "sales", None) == getattr(theirs[name], "sales", None)
    return found


def _shared(summary):
    return {key: value for key, value in summary.items() if key not in _ONLY_ON_A_BROKER}


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    failed = []
    for seed in range(first, first + count):
        with tempfile.TemporaryDirectory() as scratch:
            try:
                compare(seed, scratch)
            except AssertionError:
                failed.append(seed)
    print(f"{count - len(failed)} of {count} agree", *(["; not seeds", failed] if failed else []))
    sys.exit(bool(failed))
