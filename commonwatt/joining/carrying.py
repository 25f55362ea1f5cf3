"""`join --from`: what a party carries over from the folder with which it joined the period before."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from commonwatt.agents.folder import STORE, Folder, Inputs, Secrets, read_json
from commonwatt.agents.store import reading
from commonwatt.errors import InputError
from commonwatt.hosting.parties import as_bad_input
from commonwatt.joining import files
from commonwatt.joining.data import Data, Unpinned, check_data, read_data
from commonwatt.joining.files import Request
from commonwatt.joining.invitation import Community, read_invitation
from commonwatt.joining.pinning import has_joined
from commonwatt.joining.request import UNPINNED
from commonwatt.live import history
from commonwatt.live.settings import SETTINGS, Saved, restored
from commonwatt.protocol.books import READINGS, Reading


@dataclass(frozen=True)
class Earlier:
    """Its agent may still be running. Nothing in it is changed."""

    path: Path
    community: Community
    party: str
    secrets: Secrets

    @staticmethod
    def read(path: Path) -> "Earlier":
        if not has_joined(path):
            cause = "not a folder from `commonwatt join`" if path.exists() else "no such folder"
            raise InputError(f"--from: {path}: {cause}")
        community, party = read_invitation(path), files.read(path, Request).party
        if party not in community.roles:
            raise InputError(f"{path / Request.file}: damaged: {party!r} is not in the invitation beside it")
        with as_bad_input():
            return Earlier(path, community, party, Folder(path).secrets())

    def party_in(self, community: Community, name: str | None) -> str:
        if name is None and self.party not in community.roles:
            who = self.community.label(self.party)
            raise InputError(f"--from: {self.path} is the folder of {who}, who is not invited; give --as too")
        party = self.party if name is None else community.party(name)
        if community.roles[party] != self.community.roles[self.party]:
            who = self.community.label(self.party)
            raise InputError(
                f"--from: {self.path} is the folder of {who}, but --as names {community.label(party)}"
            )
        return party

    def data(self, path: Path | None, community: Community, party: str) -> Data:
        """A data file takes the place of the settings. The history is carried over all the same."""
        with as_bad_input():
            unpinned = read_json(self.path / UNPINNED, Unpinned) if (self.path / UNPINNED).exists() else None
            inputs = unpinned.inputs if unpinned else Folder(self.path).inputs()
            earlier = history.carried(self._readings(inputs), self.community.terms.calendar, community.terms)
            if path or community.roles[party] == "trustee":
                return read_data(path, community, party, earlier)
            if (file := self.path / SETTINGS).exists():
                settings = read_json(file, Saved)
            else:
                file, settings = self.path, Saved(folder=".", data=self._constants(inputs, unpinned))
        document = restored(settings, self.secrets.meter_password)
        document.pop("name", None)
        if earlier:  # It holds what the file gave, and the file may be gone.
            document.pop("history", None)
        return check_data(document, str(file), Path(settings.folder), community, party, earlier)

    def _readings(self, inputs: Inputs) -> dict[int, Reading]:
        readings = dict(inputs.metering.earlier) if inputs.metering else {}
        if inputs.metering and (self.path / STORE).exists():
            with reading(self.path / STORE) as books:
                readings |= {slot: each for slot, each in READINGS.scan(books) if not each.estimated}
        return readings

    def _constants(self, inputs: Inputs, unpinned: Unpinned | None) -> dict[str, Any]:
        """Version 2 kept values and no settings, and only a value that never changes holds for another period."""
        if any(isinstance(values, list) for values in inputs.series.values()):
            raise InputError(f"--from: {self.path} kept no copy of its data file; give that with --data too")
        document: dict[str, Any] = dict(inputs.series)
        if document.pop("history_days", None):
            document["forecast"] = "history"
        if blur := self.secrets.blur:
            document["blur"] = blur.scale
            document.pop("acts_as_k", None)
        if unpinned and "load" in document:
            document |= unpinned.model_dump(include={"essential_share", "reference_price"}, exclude_none=True)
        if battery := getattr(unpinned or Folder(self.path).party().setup, "battery", None):
            document["battery"] = battery.model_dump()
        return document
