"""What a live home's agent takes: while it is idle, and over a year of a fast clock. It needs Mosquitto.

Run, from the root of a clone: python -m benchmarks.live [idle] [year]

Each party is a process. The home that is measured has a counter, three weeks of history and sensors.
"""

import random
import sys
import tempfile
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import psutil

from commonwatt.joining.statement import read_statement
from tests.support.fast_clock import FastClock, Processes
from tests.support.joined import Joined
from tests.support.live import lane
from tests.support.live_soak import client_of
from tests.support.mosquitto import Mosquitto

HOUR, DAY = 3600, 86_400
IDLE_SECONDS, SPEED = 180, 36_000


@contextmanager
def market(start, slots, minutes, speed=None, **keys):
    """Yields the measured home's folder and process, a way to send its counter, and the clock."""
    with tempfile.TemporaryDirectory() as scratch, Mosquitto.open_to_all(Path(scratch, "meters")) as meters:
        document = lane(slots, minutes, datetime.fromtimestamp(start, UTC).isoformat(), step=0.5, **keys)
        document["grid"]["retail"] = [round(random.uniform(20, 50), 2) for _ in range(slots)]
        document["ru"][0] = {
            "name": "ru1",
            "export": {"topic": "meter", "field": "total", "unit": "kWh"},
            "history": {"file": "day.csv"},
            "meter": {"broker": meters.url, "home_assistant": True},
        }
        Path(scratch, "day.csv").write_text("time,kW\n00:00,2\n12:00,3\n")
        joined = Joined(document, Path(scratch)).admit()
        clock = speed and FastClock(time.time() + 20, start, speed)
        with joined.broker(), Processes(joined, clock) as agents:
            for party in joined.folders:
                agents.start(party)
            (sender := client_of(meters.port)).loop_start()

            def send(seconds):
                sender.publish("meter", f'{{"total": {5000 + 2.5 * seconds / HOUR:.5f}}}')

            yield joined.folders["ru1"], psutil.Process(agents.running["ru1"].pid), send, clock
            sender.loop_stop()


def megabytes(process):
    return process.memory_info().rss / 1e6


def idle():
    """A year of quarter-hours, whose first is traded before the measuring begins. The meter sends each second."""
    with market(int(time.time()) + 60, 35_040, 15) as (folder, process, send, _):
        for second in range(-30, IDLE_SECONDS):
            if second == 0:
                began, used = time.monotonic(), sum(process.cpu_times()[:2])
            send(second)
            time.sleep(1)
        share = (sum(process.cpu_times()[:2]) - used) / (time.monotonic() - began)
        assert read_statement(folder).sold_kwh
        print(f"Idle for {IDLE_SECONDS} s: {share:.2%} of a core, {megabytes(process):.1f} MB")


def year():
    """Hours, in windows of six, each with a price of its own. The meter sends four times a slot."""
    start = 1_704_067_200
    with market(start, 8760, 60, SPEED, horizon=6, lead=4 * HOUR, timeout=0.2) as (
        folder,
        process,
        send,
        clock,
    ):
        for second in range(0, 364 * DAY + 1, 900):
            clock.sleep_until(start + second)
            send(second)
            if second == 7 * DAY or (second and second % (91 * DAY) == 0):
                print(f"Week {second // (7 * DAY):2}: {megabytes(process):.1f} MB", flush=True)
        home = read_statement(folder)
        read, sold = (sum(map(bool, home.by_slot[key])) for key in ("export_kwh", "sold_kwh"))
        size = (folder / "store.sqlite").stat().st_size / 1e6
        print(f"It read {read:,} slots and sold in {sold:,}. Its books take {size:.0f} MB.")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("idle", "year"):
        {"idle": idle, "year": year}[name]()
