"""The experimenter's view of a run:

run.json       what was enrolled
parties/<id>/  each party's folder
observer/      the observer's login, which is in no party's folder
broker/        the broker's configuration
trace.jsonl, summary.json, slots.csv, rus.csv, report.html
"""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal
from urllib.parse import quote, unquote_to_bytes

from pydantic import Field

from commonwatt.agents.folder import Folder, FolderError, read_json
from commonwatt.broker.access import Account, accounts
from commonwatt.errors import InputError
from commonwatt.protocol.ru.household import Household, Outlook
from commonwatt.protocol.sfc.ledger import Facility
from commonwatt.protocol.terms import GRID, OBSERVER, SFC, TRUSTEE, Pinned, Role, SfcSetup, Terms
from commonwatt.scenario.faults import Faults
from commonwatt.scenario.prospects import why_no_trade

_FILE = "file://"


def stored_path(path: Path) -> str:
    """A path as JSON can hold it: as it is, or as a file: URL if its name is not UTF-8."""
    try:
        return str(path).encode().decode()
    except UnicodeEncodeError:
        return _FILE + quote(os.fsencode(path.absolute()))


class Manifest(Pinned):
    """`run.json`. It holds no secret and no RU's values."""

    version: Literal[1, 2] = 1
    """2 for a blind market."""
    name: str
    terms: Terms
    sfc: SfcSetup
    names: dict[str, str]
    """Each RU's name, by id, in scenario order."""
    external: tuple[str, ...] = ()
    custom: tuple[str, ...] = ()
    """RUs that were given a response function of the user's own."""
    nonsense: tuple[str, ...] = ()
    """RUs that the scenario makes send nonsense."""
    cheats: dict[str, str] = Field(default_factory=dict)
    """The behaviour of any other dishonest party but the SFC."""
    blur: dict[str, float] = Field(default_factory=dict)
    """Of each RU that has any."""
    scenario: str | None = None
    """The file that the run was made from."""
    overridden: tuple[str, ...] = ()
    """The keys of that file that were overridden."""
    filled_slots: dict[str, int] = Field(default_factory=dict)
    """How many slots had a gap filled, for each series that had any."""
    faults: Faults | None = None

    @property
    def scenario_file(self) -> Path | None:
        if self.scenario and self.scenario.startswith(_FILE):
            return Path(os.fsdecode(unquote_to_bytes(self.scenario.removeprefix(_FILE))))
        return Path(self.scenario) if self.scenario else None

    @cached_property
    def roles(self) -> dict[str, Role]:
        roles: dict[str, Role] = {SFC: "sfc", GRID: "grid", OBSERVER: "observer"}
        if self.terms.blind:
            roles[TRUSTEE] = "trustee"
        roles.update(dict.fromkeys(self.names, "ru"))
        return roles

    @cached_property
    def behaviours(self) -> dict[str, str]:
        """Of every dishonest party."""
        sfc = {} if self.sfc.behaviour == "honest" else {SFC: self.sfc.behaviour}
        return {**sfc, **dict.fromkeys(self.nonsense, "nonsense"), **self.cheats}

    def party(self, name: str) -> str:
        """The id of the party with this name or id."""
        ids = {each: each for each in self.roles} | {name: ru for ru, name in self.names.items()}
        if (found := ids.get(name) or ids.get(name.lower())) is None:
            some = ", ".join(map(repr, list(self.names.values())[:3]))
            hubs = ", ".join(self.terms.hubs)
            raise InputError(f"this run has no party {name!r}; it has {hubs}, and RUs such as {some}")
        return found


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @cached_property
    def manifest(self) -> Manifest:
        if not (self.path / "run.json").exists():
            cause = "not a run folder: it has no run.json" if self.path.exists() else "no such folder"
            raise InputError(f"{self.path}: {cause}")
        try:
            return read_json(self.path / "run.json", Manifest)
        except FolderError as error:
            raise InputError(str(error)) from None

    @property
    def trace(self) -> Path:
        return self.path / "trace.jsonl"

    @property
    def summary(self) -> Path:
        """Written last, so it marks a finished run."""
        return self.path / "summary.json"

    @property
    def slots(self) -> Path:
        return self.path / "slots.csv"

    @property
    def rus(self) -> Path:
        return self.path / "rus.csv"

    def party(self, party: str) -> Folder:
        return Folder(self.path / (OBSERVER if party == OBSERVER else f"parties/{party}"))

    def household(self, ru: str) -> Household | None:
        """An RU's true values. None where they are not here, as for an external RU."""
        folder = self.party(ru)
        if not (folder.path / "inputs.json").exists():
            return None
        try:
            return Household(**folder.inputs().arrays(self.manifest.terms.calendar.slots))
        except FolderError as error:
            raise InputError(str(error)) from None
        except (TypeError, ValueError):
            raise InputError(
                f"{folder.path / 'inputs.json'}: damaged: these are not an RU's series"
            ) from None

    def facility(self) -> Facility:
        series = self.party(SFC).inputs().arrays(self.manifest.terms.calendar.slots)
        return Facility(series["demand"], series.get("generation"))

    def why_no_trade(self) -> str | None:
        """For a run that had none. None where the parties' values are elsewhere, or do not explain it."""
        terms, rules = self.manifest.terms, self.manifest.sfc
        min_sellers = terms.blind.min_sellers if terms.blind else None
        try:
            grid = self.party(GRID).inputs().arrays(terms.calendar.slots)
            homes = (None if ru in self.manifest.custom else self.household(ru) for ru in self.manifest.names)
            demand = None if rules.battery else self.facility().net_demand
            outlook = Outlook.of(terms.calendar, terms.horizon, terms.lag, grid["retail"], grid["feed_in"])
            cause = why_no_trade(homes, demand, outlook, rules.margin, terms.agreement, min_sellers)
        except (FolderError, InputError):
            return None
        if cause is None and min_sellers:
            return f"no price that saves the SFC money had {min_sellers:,} RUs selling ([market] min_sellers)"
        return cause

    def accounts(self) -> list[Account]:
        roles = self.manifest.roles
        secrets = {party: self.party(party).secrets() for party in roles}
        passwords = {party: own.password for party, own in secrets.items()}
        users = {party: own.user or party for party, own in secrets.items()}
        return accounts(self.manifest.terms.community, roles, passwords, self.manifest.terms.offers, users)
