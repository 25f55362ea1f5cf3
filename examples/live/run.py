"""A small live market on this machine: four homes with generated meters, and slots of one minute.

    python examples/live/run.py [--minutes 5] [--out runs/live]

It gives the commands of docs/live.md for every party, shows their logs, and ends with the statements. All its
data is generated, and its sun shines at any hour. Both brokers listen on loopback alone, and ask for no login.
"""

import argparse
import json
import math
import random
import shutil
import socket
import subprocess
import sys
import sysconfig
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

from paho.mqtt.client import CallbackAPIVersion, Client

COMMONWATT = [sys.executable, "-m", "commonwatt"]
HOMES = {"flat-1": 6.0, "flat-2": 8.0, "flat-3": 5.0, "flat-4": 9.0}
"""Each home's export in full sun, in kW."""
DEMAND_KW = 24.0
SECONDS_TO_JOIN = 60
PERIOD = 2
"""Seconds between a meter's messages."""


def sunshine(home: str, minute: int) -> float:
    return random.Random(f"{home}/{minute}").uniform(0.7, 1.0)


def write_files(out: Path, start: int, minutes: int, meters: int) -> None:
    begins = datetime.fromtimestamp(start, UTC).isoformat()
    homes = "".join(f'\n[[ru]]\nname = "{home}"\n' for home in HOMES)
    (out / "terms.toml").write_text(
        f'name = "Live example"\ncurrency = "EUR"\n\n[time]\nstart = {begins}\nminutes = 1\nslots = {minutes}\n'
        f"live = true\n\n[market]\nmax_offer = 0.5\n{homes}"
    )
    (out / "grid.toml").write_text("retail = 32\nfeed_in = 8\n")
    (out / "sfc.toml").write_text(f"demand = {DEMAND_KW / 60}    # kWh a slot\n")
    for home, kw in HOMES.items():
        with (out / f"{home}.csv").open("w") as file:
            file.write("Time,Export (kWh)\n")
            for minute in range(start // 60 - 7 * 1440, start // 60):
                when = datetime.fromtimestamp(60 * minute, UTC).isoformat()
                file.write(f"{when},{kw * sunshine(home, minute) / 60:.5f}\n")
        (out / f"{home}.toml").write_text(
            f'export = {{ topic = "{home}/meter", field = "exported", unit = "kWh" }}\n'
            f'history = {{ file = "{home}.csv" }}\n\n'
            f'[meter]\nbroker = "mqtt://127.0.0.1:{meters}"\nhome_assistant = true\n'
        )


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def launch(stack: ExitStack, command: list[str], out: Path, quiet: bool = False) -> subprocess.Popen[bytes]:
    errors = subprocess.DEVNULL if quiet else None
    process = subprocess.Popen(command, cwd=out, stdout=subprocess.DEVNULL, stderr=errors)
    stack.callback(process.wait)
    stack.callback(process.terminate)
    return process


def start_broker(stack: ExitStack, out: Path, name: str, port: int) -> None:
    """The NATS server that is installed with Commonwatt speaks MQTT."""
    settings = {
        "server_name": name,
        "listen": "127.0.0.1:-1",
        "jetstream": {"store_dir": f"brokers/{name}"},
        "mqtt": {"listen": f"127.0.0.1:{port}"},
    }
    (out / "brokers").mkdir(exist_ok=True)
    (out / "brokers" / f"{name}.conf").write_text(json.dumps(settings, indent=1))
    server = shutil.which("nats-server", path=sysconfig.get_path("scripts")) or "nats-server"
    launch(stack, [server, "-c", f"brokers/{name}.conf"], out, quiet=True)


def give(out: Path, *arguments: str, shown: bool = False) -> None:
    print("$ commonwatt", *arguments, flush=True)
    done = subprocess.run([*COMMONWATT, *arguments], cwd=out, stdout=None if shown else subprocess.DEVNULL)
    if done.returncode:
        sys.exit(done.returncode)


def play_meters(port: int, start: int, agents: list[subprocess.Popen[bytes]]) -> None:
    """Until the agents have left. A cloud passes over flat-1 in every second slot, so that it falls short."""
    client = Client(CallbackAPIVersion.VERSION2)
    client.connect_async("127.0.0.1", port)
    client.loop_start()
    counters, before = dict.fromkeys(HOMES, 1000.0), time.time()
    while any(agent.poll() is None for agent in agents) and not any(agent.returncode for agent in agents):
        time.sleep(PERIOD - time.time() % PERIOD)
        minute, seconds, before = int(before // 60), time.time() - before, time.time()
        for home, kw in HOMES.items():
            cloud = 0.2 if home == "flat-1" and (minute - start // 60) % 2 else 1.0
            counters[home] += kw * sunshine(home, minute) * cloud * seconds / 3600
            client.publish(f"{home}/meter", json.dumps({"exported": round(counters[home], 5)}))
    client.loop_stop()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--minutes", type=int, default=5, help="how long the market lasts")
    parser.add_argument("--out", type=Path, default=Path(f"runs/live-{datetime.now():%Y%m%d-%H%M%S}"))
    options = parser.parse_args()
    out: Path = options.out
    if options.minutes < 1 or (out.exists() and not (out.is_dir() and not any(out.iterdir()))):
        parser.error("--minutes should be 1 or more, and --out a new or empty folder")
    out.mkdir(parents=True, exist_ok=True)
    print(f"In {out}:")
    start, market, meters = 60 * math.ceil((time.time() + SECONDS_TO_JOIN) / 60), free_port(), free_port()
    write_files(out, start, options.minutes, meters)
    parties = ["sfc", "grid", "trustee", *HOMES]
    with ExitStack() as stack:
        start_broker(stack, out, "market", market)
        start_broker(stack, out, "meters", meters)
        give(out, "invite", "terms.toml", "--out", "market", "--host", "localhost")
        for party in parties:
            data = [] if party == "trustee" else ["--data", f"{party}.toml"]
            give(out, "join", "market/invitation.json", "--as", party, *data, "--out", party)
        give(out, "admit", "market", *parties)
        flags = ["--roster", "market/roster.json", "--broker", f"mqtt://127.0.0.1:{market}"]
        print("$ commonwatt agent PARTY", *flags, flush=True)
        agents = [launch(stack, [*COMMONWATT, "agent", party, *flags], out) for party in parties]
        play_meters(meters, start, agents)
        if any(agent.poll() != 0 for agent in agents):
            sys.exit("An agent has failed.")
    for party in ("sfc", "grid", "flat-1"):
        print()
        give(out, "statement", party, shown=True)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
