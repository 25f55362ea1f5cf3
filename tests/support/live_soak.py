"""Five weeks of a live market, as real processes on real brokers with a fast clock. It takes about ten minutes.

It has both of Morocco's clock changes, a dead meter, a late tariff, a home that is away for three days, a broker
outage over a deadline, and `kill -9` of each party. It exits 1 if a promise is broken.
"""

import argparse
import json
import random
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from paho.mqtt.client import CallbackAPIVersion, Client

from commonwatt.joining.statement import read_statement
from tests.support.fast_clock import FastClock, Processes
from tests.support.joined import Joined
from tests.support.live import THREE, lane
from tests.support.mosquitto import Mosquitto

HOUR, DAY, PER_DAY, DAYS = 3600, 86_400, 12, 37
SLOT, LEAD, STEP = DAY // PER_DAY, HOUR, 300
SUN = [0, 0, 0, 1, 4, 7, 8, 5, 2, 0, 0, 0]
HOMES = ["ru1", "ru2", "ru3", "ru4"]


def client_of(port):
    client = Client(CallbackAPIVersion.VERSION2)
    client.reconnect_delay_set(0.05, 0.05)
    client.connect_async("127.0.0.1", port)
    return client


class Wire:
    """What the broker's own watcher sees."""

    def __init__(self, joined, clock):
        self.bids, self._clock = defaultdict(set), clock
        self.first = {"outcome": {}, "award": {}}
        """When each trade was first seen."""
        folder = joined.market / "broker"
        login = dict(line.split() for line in (folder / "mosquitto_sub").read_text().splitlines())
        self.client = client_of(joined.port)
        self.client.tls_set(str(folder / "ca.pem"))
        self.client.username_pw_set(login["-u"], login["-P"])
        prefix = f"commonwatt/{joined.community.terms.community}"
        self.client.on_connect = lambda client, *_: client.subscribe(
            [(f"{prefix}/{kind}", 0) for kind in ("outcome", "award", "bid/+")]
        )
        self.client.on_message = self._hear
        self.client.loop_start()

    def _hear(self, client, userdata, message):
        payload = json.loads(message.payload)
        if "words" in payload:
            self.bids[message.topic, payload["slot"]].add(payload["words"])
        elif any(payload["prices"]):
            self.first[message.topic.rpartition("/")[2]].setdefault(payload["slots"][0], self._clock())


def write_prices(path, slots):
    path.write_text("price (c/kWh)\n" + "".join(f"{28 + slot % 7}\n" for slot in range(slots)))


def play(folder, speed, seed):
    rng, dead = random.Random(seed), set()
    with Mosquitto.open_to_all(folder / "meters") as meters:
        keys = {"lead": LEAD, "timeout": LEAD / speed / 3}
        document = lane(DAYS * PER_DAY, SLOT // 60, "2024-03-09T00:00:00", "Africa/Casablanca", **keys)
        document["ru"] = [
            {"name": ru, "export": {"topic": ru, "unit": "kWh"}, "meter": {"broker": meters.url}}
            for ru in HOMES
        ]
        document["grid"]["retail"] = {"file": "prices.csv"}
        write_prices(folder / "prices.csv", 15 * PER_DAY + 4)
        joined = Joined(document, folder).admit()
        calendar = joined.community.terms.calendar
        clock = FastClock(time.time() + 15, calendar.start, speed)
        with joined.broker() as broker, Processes(joined, clock) as agents:
            events = [
                (6 * DAY, dead.add, "ru1"),
                (8 * DAY, dead.clear),
                (10 * DAY, agents.kill, "ru2"),
                (13 * DAY, agents.start, "ru2"),
                (15 * DAY + 5 * SLOT, write_prices, folder / "prices.csv", calendar.slots),
                (18 * DAY + 5 * SLOT - LEAD + STEP, broker.kill),
                (18 * DAY + 5 * SLOT + STEP, broker.start),
            ]
            for day, party in enumerate(2 * [*THREE, *HOMES], 20):  # Early in a window.
                at = day * DAY + 5 * SLOT - LEAD + rng.uniform(0, 0.15) * speed
                events += [(at, agents.kill, party), (at + 1, agents.start, party)]
            counters, weather = dict.fromkeys(HOMES, 5000.0), defaultdict(lambda: rng.uniform(0.4, 1))

            def count(at):
                for ru in set(HOMES) - dead:
                    sender.publish(ru, f"{counters[ru]:.4f}")
                for ru in HOMES:
                    counters[ru] += SUN[at // SLOT % PER_DAY] * weather[ru, at // DAY] * STEP / SLOT

            events += [(at, count, at) for at in range(-SLOT, DAYS * DAY + SLOT, STEP)]
            wire, sender = Wire(joined, clock), client_of(meters.port)
            sender.loop_start()
            for party in joined.folders:
                agents.start(party)
            for at, action, *arguments in sorted(events, key=lambda event: event[0]):
                clock.sleep_until(calendar.start + at)
                action(*arguments)
            exits = {party: process.wait(120) for party, process in agents.running.items()}
    return joined, wire, exits


def broken_promises(joined, wire, exits):
    statements = {party: read_statement(folder) for party, folder in joined.folders.items()}
    sfc, grid = statements["sfc"], statements["grid"]
    traded = sum(bool(price and SUN[slot % PER_DAY]) for slot, price in enumerate(sfc.by_slot["price"]))
    sunny = (DAYS - 1) * sum(map(bool, SUN))
    print(
        f"Traded {traded} of {sunny} sunny slots. Missed {len(sfc.missed)}; {len(sfc.no_tariff)} had no tariff."
    )
    yield from (f"{party} exited with {code}" for party, code in exits.items() if code)
    late = {kind: [stamp for stamp, at in seen.items() if at >= stamp] for kind, seen in wire.first.items()}
    print(f"{len(late['award'])} of the trades reached the SFC's award only after a fault was mended.")
    yield from (f"the slot at {stamp} was traded after it had begun" for stamp in late["outcome"])
    yield from (f"two bids under one mask: {key}" for key, words in wire.bids.items() if len(words) > 1)
    if min(traded, len(wire.first["outcome"])) < 0.8 * sunny or not (sfc.missed and sfc.no_tariff):
        yield "too few trades, or no fault that showed: is the machine too busy for this --speed?"
    for ru in HOMES:
        home, bills = (
            statements[ru],
            [each.billed for each in grid.payments if each.ru == ru and each.status == "pay"],
        )
        print(
            f"{ru}: billed {bills} cents, for {home.revenue:.2f} in its books. {len(home.estimated)} slots estimated."
        )
        if bills != [round(month.revenue) for month in home.months] or home.settled_slots != home.slots:
            yield f"the bills of {ru} are not what its books say"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speed", type=float, default=5000, help="of the clock")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a new folder, which is kept")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := options.out or Path(scratch, "soak")).mkdir()
        broken = list(broken_promises(*play(folder.absolute(), options.speed, options.seed)))
    sys.exit("\n".join(broken) or 0)


if __name__ == "__main__":
    main()
