"""Enrolment: give each party a folder with its own values, a login and keys. Seeds never make secrets."""

import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from commonwatt.agents.folder import Inputs, Party, Secrets
from commonwatt.errors import InputError
from commonwatt.output import atomic, claim
from commonwatt.protocol.roster import Roster
from commonwatt.protocol.tariffs import roster_digest
from commonwatt.protocol.terms import (
    GRID,
    OBSERVER,
    SFC,
    TRUSTEE,
)
from commonwatt.runs.folder import Manifest, RunFolder, stored_path
from commonwatt.scenario.model import Scenario
from commonwatt.scenario.terms import rules_of, terms_of
from commonwatt.simulation.progress import ENROLLED, Report, counting, unreported


def manifest_of(scenario: Scenario, custom: Iterable[str] = (), community: str | None = None) -> Manifest:
    names = {unit.id: unit.name for unit in scenario.rus}
    terms = terms_of(
        scenario.name, scenario.calendar, scenario.market, len(names), scenario.currency, live=scenario.live
    )
    own = {"behaviour": scenario.behaviour, "battery": scenario.battery}
    return Manifest(
        version=2 if terms.blind else 1,
        name=scenario.name,
        terms=terms.model_copy(update={"community": community or terms.community}),
        sfc=rules_of(scenario.market, list(names)).model_copy(update=own),
        names=names,
        nonsense=tuple(unit.id for unit in scenario.rus if unit.behaviour == "nonsense"),
        cheats={
            **scenario.cheats,
            **{unit.id: "overstate" for unit in scenario.rus if unit.behaviour == "overstate"},
        },
        blur={unit.id: unit.blur for unit in scenario.rus if unit.blur},
        external=tuple(unit.id for unit in scenario.rus if unit.household is None),
        custom=tuple(sorted(custom)),
        scenario=stored_path(scenario.path) if scenario.path else None,
        overridden=scenario.overridden,
        filled_slots=scenario.filled_slots,
        faults=scenario.faults,
    )


def inputs_of(scenario: Scenario) -> Iterator[tuple[str, Inputs | None]]:
    """Each party's id, and the values that it alone is given."""
    yield SFC, Inputs.of(**scenario.facility._asdict())
    yield GRID, Inputs.of(retail=scenario.retail, feed_in=scenario.feed_in)
    if scenario.market.offers == "blind":
        yield TRUSTEE, Inputs.of()
    yield OBSERVER, None
    for unit in scenario.rus:
        yield unit.id, Inputs.of(**vars(unit.household)) if unit.household else None


def enrol(
    scenario: Scenario, out: Path | None, custom: Iterable[str] = (), report: Report = unreported
) -> RunFolder:
    run = RunFolder(claim(out, scenario.name, "parties/"))
    try:
        _write_folders(scenario, run, manifest_of(scenario, custom), report)
    except BaseException:
        # Half an enrolment can be neither resumed nor overwritten. The folder was empty, so it is all ours.
        for made in (run.path / "parties", run.party(OBSERVER).path):
            shutil.rmtree(made, ignore_errors=True)
        raise
    return run


def _write_folders(scenario: Scenario, run: RunFolder, manifest: Manifest, report: Report) -> None:
    terms, external = manifest.terms, set(manifest.external)
    # Programs written for version 1 log in with their id, so an external RU keeps that login.
    made = {
        party: Secrets.new(party, terms.signed and party in terms.hubs, unique_login=party not in external)
        for party in manifest.roles
    }
    keys = {party: public for party, (_, public) in made.items()}
    tariff = roster_digest(scenario.retail, scenario.feed_in) if terms.blind and not terms.live else None
    roster = Roster(terms=terms, sfc=manifest.sfc, names=manifest.names, keys=keys, tariff=tariff)
    for party, inputs in counting(inputs_of(scenario), ENROLLED, len(made), report):
        own: dict[str, object] = {"external": True} if party in external else {}
        if party in manifest.behaviours:
            own["behaviour"] = manifest.behaviours[party]
        run.party(party).write(Party.of(roster, party, **own), made[party][0], inputs)
    with atomic(run.path / "run.json") as file:
        file.write(manifest.model_dump_json(indent=1))


def check_unchanged(scenario: Scenario, run: RunFolder, custom: Iterable[str]) -> None:
    """A run may be resumed only with the inputs that it was enrolled with."""
    was, now = run.manifest, manifest_of(scenario, custom, run.manifest.terms.community)
    changed = [
        key
        for part in ("terms", "sfc")
        for key, value in getattr(was, part)
        if value != getattr(getattr(now, part), key)
    ]
    if was.faults != now.faults:
        changed.append("faults")
    if was.cheats != now.cheats:
        changed.append("behaviour")
    if any(getattr(was, key) != getattr(now, key) for key in ("names", "external", "custom", "nonsense")):
        changed.append("the RUs")
    else:
        for party, inputs in inputs_of(scenario):
            if inputs is not None and inputs != run.party(party).inputs():
                changed.append(f"the values of {was.names.get(party, party)}")
    if changed:
        raise InputError(
            f"{run.path}: cannot resume, because the scenario is not the one that it began with "
            f"(changed: {', '.join(changed[:5])}); give the same scenario and flags, or start a new run"
        )
