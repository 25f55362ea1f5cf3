"""How stored/ was made: `python make.py`, with Commonwatt installed from commit 3a96160. It is never made anew.

The release's own commands write every file. Three things are done so that they can be published:

- Its keys and passwords are replaced, before it uses them, by counters that protect nothing.
- The scenario's path in run.json is made relative. No store is bound to that file.
- Of the brokers' folders, which hold TLS keys, only the joined market's rules and password hashes are kept.
  The HTML pages, which nothing reads back, are removed.
"""

import itertools
import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from contextlib import suppress
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

HERE = Path(__file__).parent.absolute()
JOINED = Path("stored/joined")
HALF_WAY = 4


def command(*arguments):
    from commonwatt.cli import main

    sys.argv = ["commonwatt", *map(str, arguments)]
    with suppress(SystemExit):
        main()


def count_for_secrets():
    counter = itertools.count(1)
    secrets.token_hex = lambda size: f"{next(counter):0{2 * size}x}"
    for key in (X25519PrivateKey, Ed25519PrivateKey):
        key.generate = lambda key=key: key.from_private_bytes(bytes([next(counter)]) * 32)


def die_after(condition):
    from commonwatt.agents.shell import Agent

    send = Agent._send

    def send_and_die(agent, link, messages):
        send(agent, link, messages)
        if any(condition(agent.machine, out.message) for out in messages):
            os.kill(os.getpid(), signal.SIGKILL)

    Agent._send = send_and_die


def finished():
    command("run", "scenario.toml", "--out", "stored/finished")


def interrupted():
    die_after(lambda m, sent: m.me == "trustee" and m.next == HALF_WAY and getattr(sent, "step", 0) > 9)
    command("run", "scenario.toml", "--out", "stored/interrupted")


def toml(table):
    def value(item):
        if isinstance(item, dict):
            return "{" + ", ".join(f"{key} = {value(each)}" for key, each in item.items()) + "}"
        return f"[{', '.join(map(value, item))}]" if isinstance(item, list) else json.dumps(item, default=str)

    return "".join(f"{key} = {value(item)}\n" for key, item in table.items())


def join():
    scenario, scratch = tomllib.loads(Path("scenario.toml").read_text(encoding="utf-8")), Path("mine.toml")
    data = {"sfc": scenario.pop("sfc"), "grid": scenario.pop("grid"), "trustee": {}}
    data |= {ru.pop("name"): ru for ru in scenario["ru"]}
    scratch.write_text(toml(scenario | {"ru": [{"name": name} for name in list(data)[3:]]}))
    command("invite", scratch, "--out", JOINED / "market", "--host", "127.0.0.1", "--port", 18883)
    for name, own in data.items():
        scratch.write_text(toml(own))
        out = JOINED / (name if name.isascii() else "zoe")
        command("join", JOINED / "market", "--as", name, "--data", scratch, "--out", out)
    scratch.unlink()
    command("admit", JOINED / "market", *JOINED.glob("*/request.json"))


def agent(folder):
    """Each party stops as the third window begins, once January is settled and invoiced."""
    if folder.endswith("sfc"):
        die_after(lambda m, sent: sent.kind == "demand" and m.calendar.index(sent.slot) == HALF_WAY)
    command("agent", folder, "--roster", JOINED / "market" / "roster.json", "--pace", 0.2)


def step(*arguments):
    return subprocess.Popen([sys.executable, __file__, *map(str, arguments)], cwd=HERE)


def play_half():
    broker = HERE / JOINED / "market" / "broker"
    config = (broker / "mosquitto.conf").read_text().replace("listener 18883", "listener 18883 127.0.0.1")
    (broker / "mosquitto.conf").write_text(config + "user root\n")
    shutil.chown(broker, os.geteuid())
    others = [subprocess.Popen(["mosquitto", "-c", "mosquitto.conf"], cwd=broker)]
    parties = {
        path.parent.name: step("agent", path.parent) for path in (HERE / JOINED).glob("*/request.json")
    }
    parties.pop("sfc").wait(120)
    time.sleep(2)
    for name, process in parties.items():  # Some stop in good order, and some leave a log beside their store.
        process.kill() if name in ("grid", "home-1") else process.terminate()
    others[0].terminate()
    for process in (*parties.values(), *others):
        process.wait()
    for path in broker.iterdir():
        if path.name not in ("rules", "passwords"):
            path.unlink()


def make():
    assert [step(name).wait() for name in ("finished", "interrupted", "join")] == [0, -signal.SIGKILL, 0]
    play_half()
    for name in ("finished", "interrupted"):
        folder = HERE / "stored" / name
        shutil.rmtree(folder / "broker")
        (folder / "report.html").unlink(missing_ok=True)
        (folder / "run.json").write_bytes(
            (folder / "run.json").read_bytes().replace(os.fsencode(HERE) + b"/", b"")
        )


if __name__ == "__main__":
    if sys.argv[1:]:
        count_for_secrets()
        globals()[sys.argv[1]](*sys.argv[2:])
    else:
        make()
