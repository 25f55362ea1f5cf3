"""A scenario taken apart into the files that an organiser and each party would write, and joined up again."""

import asyncio
import json
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager

from commonwatt.experiments.parties import open_party
from commonwatt.hosting import event_loop
from commonwatt.hosting.addresses import brokers_for
from commonwatt.hosting.brokers import brokers_at
from commonwatt.joining import invitation, pinning, request, roster
from commonwatt.joining.data import read_data
from tests.support.mosquitto import Mosquitto, free_port

HOMES = {
    "flat-1": {"generation": 10.3141592, "k": 5.7721566},
    "flat-2": {"generation": 9.2718281, "k": 91.7320508, "essential": 0.6931471},
    "Zoë <b>3</b>": {"generation": 8.1618033, "load": 3.4142135},
    "=flat-4": {"generation": 11.2360679, "k": 126.4575131},
    "flat-5": {"generation": 9.8696044, "k": 148.2842712},
}


def street(offers="blind", **market):
    """Five homes over the end of a month, each with values that are easy to search for."""
    return {
        "name": "Elm Court",
        "currency": "EUR",
        "time": {"start": "2024-05-31T22:00:00", "timezone": "Europe/Berlin", "slots": 4},
        "market": {"offers": offers, "horizon": 2, "timeout": 60, "startup": 600} | market,
        "grid": {"retail": [30, 60, 5, 48], "feed_in": [8.45, 7, 6, -1]},
        "sfc": {"demand": [20, 35, 20, 12], "battery": {"capacity": 13.0384048, "power": 2}},
        "ru": [{"name": name} | values for name, values in HOMES.items()],
    }


def toml(table):
    def value(item):
        if isinstance(item, dict):
            return "{" + ", ".join(f"{key} = {value(each)}" for key, each in item.items()) + "}"
        return f"[{', '.join(map(value, item))}]" if isinstance(item, list) else json.dumps(item)

    return "".join(f"{key} = {value(item)}\n" for key, item in table.items())


def terms_in(scenario):
    public = {key: value for key, value in scenario.items() if key not in ("grid", "sfc")}
    return public | {"ru": [{"name": ru["name"]} for ru in scenario["ru"]]}


def data_in(scenario):
    """Each party's own keys, by its name."""
    trustee = {"trustee": {}} if scenario["market"]["offers"] == "blind" else {}
    homes = {ru["name"]: {key: ru[key] for key in ru if key != "name"} for ru in scenario["ru"]}
    return {"sfc": scenario["sfc"], "grid": scenario["grid"], **trustee, **homes}


class Joined:
    """Every party has joined. `folders` holds theirs by name, and `market` is the organiser's."""

    def __init__(self, scenario, root, hosts=("127.0.0.1",)):
        self.root, self.market, self.port = root, root / "market", free_port()
        self.roster, self.data = self.market / "roster.json", data_in(scenario)
        root.mkdir(exist_ok=True)
        (root / "terms.toml").write_text(toml(terms_in(scenario)))
        self.community = invitation.invite(root / "terms.toml", self.market, brokers_at(hosts, self.port))
        self.folders = {name: self.join(name, root / self.community.party(name)) for name in self.data}

    def join(self, name, out, data=None):
        (path := self.root / "mine.toml").write_text(toml(self.data[name] if data is None else data))
        community = invitation.read_invitation(self.market)
        request.join(community, read_data(path, community, community.party(name)), out)
        path.unlink()
        return out

    def admit(self):
        roster.admit(self.market, [folder / "request.json" for folder in self.folders.values()])
        return self

    def broker(self):
        return Mosquitto(None, self.market / "broker", self.port)

    @contextmanager
    def agents(self):
        """By name, each with the roster pinned unless it has one."""
        with ExitStack() as stack:
            for folder in self.folders.values():
                pinning.prepare([folder], None if (folder / "party.json").exists() else self.roster)
            yield {
                name: stack.enter_context(closing(open_party(path))) for name, path in self.folders.items()
            }

    @property
    def addresses(self):
        return brokers_for(self.folders["sfc"], (), None)


@asynccontextmanager
async def playing(agents, addresses):
    """Their tasks. Each starts once the one before has spoken, and the SFC last, so that none waits for a retry."""
    tasks = []
    try:
        for agent in sorted(agents, key=lambda agent: agent.machine.me == "sfc"):
            event_loop.when_connected(agent, (connected := asyncio.Event()).set)
            tasks += event_loop.start([agent], addresses)
            await asyncio.wait_for(connected.wait(), 120)
        yield tasks
    finally:
        await event_loop.stop(tasks)


async def play(agents, addresses):
    async with playing(agents, addresses) as tasks:
        await asyncio.gather(*tasks)
