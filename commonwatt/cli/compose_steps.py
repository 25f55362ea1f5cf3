"""What the `enrol` and `results` services of the root compose file run. It is no part of the command line."""

import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

from commonwatt.cli.enrol import enrolled
from commonwatt.cli.summary import describe_run
from commonwatt.cli.terminal import plain
from commonwatt.compose import volumes
from commonwatt.errors import InputError
from commonwatt.runs.folder import RunFolder
from commonwatt.scenario.loader import load

_MARKET = Path("/market")
_OVERRIDES: dict[str, dict[str, str]] = {
    "": {},
    "blind": {"market.offers": "blind"},
    "direct": {"market.offers": "direct"},
    "masked": {"market.offers": "masked", "market.search": "probe"},
}


def enrol() -> None:
    if (offers := os.environ.get("COMMONWATT_OFFERS", "")) not in _OVERRIDES:
        raise InputError(f"COMMONWATT_OFFERS should be blind, masked or direct, not {offers!r}")
    scenario = load(Path("/scenario/scenario.toml"), _OVERRIDES[offers])
    if scenario.faults:
        print("warning: [faults] applies only to `commonwatt run`, and is left out")
    if volumes.fill(replace(scenario, faults=None), _MARKET, Path("/broker")):
        print(f"{enrolled(RunFolder(_MARKET).manifest)}, with new keys.")
    else:
        print("A run is going on, and is left as it is.")


def results() -> None:
    viewer = f"http://localhost:{os.environ['COMMONWATT_PORT']}"
    print(f"Watch the market at {viewer}")
    folder = volumes.export(_MARKET, Path("runs"), Path("docker-compose.yml").stat())
    print(describe_run(folder))
    print("  or:  docker compose run --rm trace   (or audit)")
    if not RunFolder(folder).manifest.terms.blind:
        print("       COMMONWATT_OFFERS=blind docker compose up   (nobody sees an offer, or their sum)")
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
