"""Run folders whose traces were played on the bench, so that their faults are the same every time."""

import json
from functools import cache, partial
from unittest.mock import patch

from commonwatt.experiments.recorder import trace_line
from commonwatt.protocol import messages as m
from commonwatt.protocol import topics
from commonwatt.protocol.machine import Out
from commonwatt.protocol.parties import Equipment
from commonwatt.simulation.enrolment import manifest_of
from tests.support import community, invoke
from tests.support.bench import Bench, Cast


class Recorded(Bench):
    def __init__(self, document):
        super().__init__(Cast(document))
        self.lines = []

    def publish(self, sender, out):
        topic = topics.prefix(self.cast.terms.community) + out.topic
        self.lines.append(trace_line(1.7e9 + self.now, sender, topic, topics.encode(out.message)))
        super().publish(sender, out)
        if isinstance(out.message, m.Call) and out.message.phase != "closed":
            state = "ready" if out.message.phase == "opening" else "done"
            self.publish("observer", Out("status/observer", m.Status(state=state)))

    def play(self, folder):
        """Play, and leave what the observer of agents that run apart has: no summary, and no party's folder."""
        with patch("tests.support.bench.Equipment", partial(Equipment, observed=True)):
            self.run()
        manifest = manifest_of(self.cast.scenario).model_copy(update={"terms": self.cast.terms})
        folder.mkdir()
        (folder / "run.json").write_text(manifest.model_dump_json())
        (folder / "trace.jsonl").write_bytes(b"".join(self.lines))
        return folder


@cache
def silence(base):
    """Direct offers. An RU that is called "trustee" hears no price, goes, and comes back."""
    document = community(ks=(90, 120, 150), offers="direct")
    document["ru"][2]["name"] = "trustee"
    bench = Recorded(document)
    bench.hears = lambda party, topic, message: party != "trustee" or not isinstance(message, m.Price)
    bench.at(1.05, bench.crash, "trustee", 0.1)
    return bench.play(base / "silence-run")


@cache
def troubled(base):
    """Blind, in three slots. ru5 sends nonsense, ru4 is silent in the second, and the grid crashes in the third."""
    document = community(slots=3, offers="blind", step=5)
    document["ru"][4]["behaviour"] = "nonsense"
    bench = Recorded(document)
    second, third = map(bench.cast.terms.calendar.stamp, (1, 2))
    crashes = [(0.1, 0)]

    def in_the_third_search():
        return any(share.slot == third and share.step == 3 for share in bench.messages(m.Share))

    bench.hears = lambda party, topic, message: not (topic == "bid/ru4" and message.slot == second)
    bench.before_step = lambda party: (
        crashes.pop() if party == "grid" and crashes and in_the_third_search() else None
    )
    return bench.play(base / "troubled-run")


@cache
def overasked(base):
    document = community(offers="blind", step=5)
    document["sfc"]["behaviour"] = "overask"
    return Recorded(document).play(base / "overasked-run")


@cache
def tampered(base):
    document = community(offers="blind", step=5)
    document["grid"]["behaviour"] = "tamper"
    return Recorded(document).play(base / "tampered-run")


def assert_opens_whole_and_is_audited(run):
    """For the runs that releases stored."""
    lines = (run / "trace.jsonl").read_text(encoding="utf-8").splitlines()
    assert json.loads(invoke("trace", run, "--json")) == list(map(json.loads, lines))
    assert "home-3" in invoke("trace", run)
    assert json.loads(invoke("audit", run, "--json"))["slots"] >= 4
