"""Enrolment for parties that run apart: beside their folders, a broker with TLS and the way to reach it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from commonwatt.agents.address import Address
from commonwatt.broker import tls
from commonwatt.broker.cluster import in_turn
from commonwatt.compose.files import write_for_run
from commonwatt.hosting.addresses import list_brokers
from commonwatt.hosting.brokers import password_hash, write_broker
from commonwatt.runs.folder import RunFolder
from commonwatt.scenario.model import Scenario
from commonwatt.simulation.enrolment import enrol
from commonwatt.simulation.progress import Report, unreported


def enrol_apart(
    scenario: Scenario, out: Path, brokers: Sequence[Address], pack: int = 1, report: Report = unreported
) -> RunFolder:
    """`pack` is the number of RUs in a container, in the compose file."""
    run = enrol(scenario, out, report=report)
    (run.path / ".gitignore").write_text(
        "# Passwords, keys and private values.\nbroker/\nobserver/\nparties/\n"
    )
    accounts = run.accounts()
    for number, account in enumerate(accounts):
        accounts[number] = replace(account, password=password_hash(account.password, len(brokers)))
        report("Logins for the broker", number + 1, len(accounts))
    ca = write_broker(run.path / "broker", run.manifest.terms.community, accounts, brokers)
    for position, party in enumerate(run.manifest.roles):
        folder = run.party(party).path
        (folder / tls.CA).write_text(ca, encoding="ascii")
        list_brokers(folder, in_turn(brokers, position))
    write_for_run(run, brokers, pack)
    return run
