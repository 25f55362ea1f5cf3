"""Crash each of the three at every step. Then play many seeded fault schedules, and name each seed that fails."""

import argparse
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from commonwatt.protocol.terms import THREE
from tests.support.schedules import crash, crashes, play


def outcome(seed):
    try:
        return play(seed).cast.terms.offers
    except Exception:
        print(f"Schedule {seed} fails:\n{traceback.format_exc()}", flush=True)
        return "failed"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--jobs", type=int, help="processes; default: one a core")
    given, tally = parser.parse_args(), Counter(failed=0)
    with ProcessPoolExecutor(given.jobs) as pool:
        cases = [case for victim in THREE for case in crashes(victim)]
        retried = sum(pool.map(crash, *zip(*cases, strict=True), chunksize=20))
        print(f"{len(cases):,} crashes changed nothing; {retried:,} called for another attempt", flush=True)
        for done, kind in enumerate(
            pool.map(outcome, range(given.first, given.first + given.count), chunksize=50), 1
        ):
            tally[kind] += 1
            if done % 5000 == 0 or done == given.count:
                print(
                    f"{done:,} schedules: " + ", ".join(f"{n:,} {key}" for key, n in tally.items()),
                    flush=True,
                )
    sys.exit(bool(tally["failed"]))
