"""What the `enrol` and `results` services of the root compose file run. It is no part of the command line."""

import json
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

from commonwatt.cli.summary import describe
from commonwatt.cli.terminal import counted, plain
from commonwatt.deploy import volumes
from commonwatt.errors import InputError
from commonwatt.scenario.loader import load
from commonwatt.simulation.api import read_table

_MARKET = Path("/market")
_OVERRIDES: dict[str, dict[str, str]] = {
    "": {},
    "direct": {"market.offers": "direct"},
    "masked": {"market.offers": "masked", "market.search": "probe"},
}


def enrol() -> None:
    if (offers := os.environ.get("COMMONWATT_OFFERS", "")) not in _OVERRIDES:
        raise InputError(f"COMMONWATT_OFFERS should be masked or direct, not {offers!r}")
    scenario = load(Path("/scenario/scenario.toml"), _OVERRIDES[offers])
    if scenario.faults:
        print("warning: [faults] applies only to `commonwatt run`, and is left out")
    if volumes.fill(replace(scenario, faults=None), _MARKET, Path("/broker")):
        market = scenario.market
        print(
            f"Enrolled {counted(len(scenario.rus), 'RU')} with new keys: {market.offers} offers, {market.search}."
        )
    else:
        print("A run is going on, and is left as it is.")


def results() -> None:
    viewer = f"http://localhost:{os.environ['COMMONWATT_PORT']}"
    print(f"Watch the market at {viewer}")
    folder = volumes.export(_MARKET, Path("runs"), Path("docker-compose.yml").stat())
    summary = json.loads((folder / "summary.json").read_bytes())
    print(describe(summary, read_table(folder / "rus.csv"), folder))
    print("  or:  docker compose run --rm trace   (or audit)")
    if summary["offers"] == "direct":
        print("       COMMONWATT_OFFERS=masked docker compose up")
    print(f"The viewer stays at {viewer} until you stop it.")


if __name__ == "__main__":
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit(130))
    try:
        {"enrol": enrol, "results": results}[sys.argv[1]]()
    except (InputError, OSError) as error:
        for line in str(error).split("\n"):
            print(f"error: {plain(line)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
