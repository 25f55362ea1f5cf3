"""One timing of the Python library, in a process of its own: `library.py JOB`, with JSON in and out.

An earlier release's Python can run the jobs `load` and `run`.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import commonwatt


def plain_numpy(scenario):
    """The blind market's rule as a researcher would script it: all slots of one tariff at once."""
    market, total = scenario.market, 0.0
    k, generation, essential = (
        np.array([getattr(unit.household, name) for unit in scenario.rus])[:, :, None]
        for name in ("k", "generation", "essential")
    )
    for retail, feed_in in set(zip(scenario.retail.tolist(), scenario.feed_in.tolist(), strict=True)):
        at = (scenario.retail == retail) & (scenario.feed_in == feed_in)
        prices, demand = np.arange(feed_in, retail, market.step), scenario.demand[at, None]
        prices[0] += market.margin
        offers = generation[:, at] - np.minimum(
            np.maximum(k[:, at] / prices - 1, essential[:, at]), generation[:, at]
        )
        saving = (retail - prices) * np.minimum(offers.sum(axis=0), demand)
        saving[(offers > 0).sum(axis=0) < market.min_sellers] = 0
        total += (retail * demand).sum() - saving.max(axis=1).sum()
    return total


def generated(homes, slots, minutes):
    """Blind. Every home has series of its own."""
    rng, hour = np.random.default_rng(0), np.arange(slots) * minutes / 60 % 24
    sun = np.maximum(np.sin((hour - 6) * np.pi / 12), 0)
    return {
        "time": {"slots": slots, "minutes": minutes},
        "market": {"offers": "blind"},
        "grid": {"retail": np.where((hour >= 16) & (hour < 21), 54, 22), "feed_in": 8.45},
        "sfc": {"demand": 1.2 * homes},
        "ru": [
            {
                "name": f"h{n}",
                "generation": sun * rng.uniform(1, 4, slots),
                "load": rng.uniform(0.2, 2, slots),
            }
            for n in range(homes)
        ],
    }


def run(scenario):
    with tempfile.TemporaryDirectory() as scratch:
        return commonwatt.run(scenario, out=scratch, trace=False).cost


def with_tables(scenario):
    result = commonwatt.simulate(scenario)
    return result.slots and result.rus and result.summary["cost"]


def planned(scenario):
    return commonwatt.plan(scenario)["schemes"]["mid-market"]["total"]


def with_pages(scenario):
    from commonwatt.planning.assessment import assess
    from commonwatt.planning.files import write_plan

    with tempfile.TemporaryDirectory() as scratch:
        return len(list(write_plan(assess(scenario), Path(scratch)).rglob("*.html")))


def timed(job):
    source = job.get("scenario") or generated(job["homes"], job["slots"], job.get("minutes", 60))
    scenario = commonwatt.load(source, job.get("overrides"))
    work = {
        "load": lambda _: float(commonwatt.load(source, job.get("overrides")).retail.sum()),
        "run": run,
        "simulate": lambda scenario: commonwatt.simulate(scenario).cost,
        "tables": with_tables,
        "numpy": plain_numpy,
        "plan": planned,
        "pages": with_pages,
    }[job["work"]]
    times = []
    for _ in range(job["repeats"]):
        began = time.perf_counter()
        answer = work(scenario)
        times.append(time.perf_counter() - began)
    return {"rounds": times, "answer": answer}


if __name__ == "__main__":
    print(json.dumps(timed(json.loads(sys.argv[1]))))
