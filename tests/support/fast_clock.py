"""A live market of real processes, whose wall clock runs fast.

`python -m tests.support.fast_clock REAL WALL SPEED COMMAND...` is `commonwatt COMMAND...` on such a clock.
"""

import asyncio
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
_real_time = time.time


class FastClock(NamedTuple):
    real: float
    wall: float
    """What it shows at the time `real`."""
    speed: float

    def __call__(self):
        return self.wall + (_real_time() - self.real) * self.speed

    def sleep_until(self, wall):
        time.sleep(max(wall - self(), 0) / self.speed)


class Processes(ExitStack):
    """The agents of a `Joined` market. Each logs to a file beside its folder."""

    def __init__(self, joined, clock=None):
        super().__init__()
        self.joined, self.clock, self.running = joined, clock, {}
        self.callback(lambda: [self.kill(party) for party in list(self.running)])

    def start(self, party):
        folder = self.joined.folders[party]
        program = ["tests.support.fast_clock", *map(repr, self.clock)] if self.clock else ["commonwatt"]
        with folder.with_suffix(".log").open("ab") as log:
            command = [sys.executable, "-m", *program, "agent", folder, "--roster", self.joined.roster]
            self.running[party] = subprocess.Popen(command, cwd=ROOT, stdout=log, stderr=log)

    def kill(self, party):
        (process := self.running.pop(party)).kill()
        process.wait()


def main():
    from commonwatt import cli
    from commonwatt.agents.shell import Agent
    from commonwatt.live import premises, tariff
    from commonwatt.protocol import schedule

    time.time = clock = FastClock(*map(float, sys.argv[1:4]))
    del sys.argv[1:4]
    set_timer = Agent._set_timer
    Agent._set_timer = lambda self, link, when: set_timer(
        self, link, min(when, asyncio.get_running_loop().time() + 0.02)
    )
    premises._TICK = tariff._LOOK_EVERY = 0.1
    # These allow for the network, which is no faster.
    schedule._AWARD_TIME *= clock.speed
    schedule._MOST_SKEW *= clock.speed
    cli.main()


if __name__ == "__main__":
    main()
