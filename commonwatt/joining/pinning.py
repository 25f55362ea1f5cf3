"""Pinning a roster, which turns a joined folder into one that an agent can run from. It happens once.

Masks are functions of the keys and the roster, so keys must never meet a fresh store after they have been used.
The store is moved in last, and `unpinned.json`, without which none can be made, goes before any message is sent.
"""

import logging
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from filelock import FileLock, Timeout

from commonwatt.agents.folder import STORE, Folder, Inputs, Party, Secrets, read_json
from commonwatt.broker.tls import CA
from commonwatt.errors import InputError
from commonwatt.game.ru import blurred
from commonwatt.hosting.parties import as_bad_input
from commonwatt.joining import files
from commonwatt.joining.data import Unpinned
from commonwatt.joining.files import Invitation, RosterFile
from commonwatt.joining.invitation import Community, community_of
from commonwatt.joining.request import SECRETS, UNPINNED, tariff_digest
from commonwatt.joining.roster import JoinedRoster, fingerprint, read_roster
from commonwatt.output import atomic
from commonwatt.protocol.roster import PublicKeys
from commonwatt.protocol.terms import GRID
from commonwatt.scenario import tables
from commonwatt.scenario.homes import calibrated
from commonwatt.scenario.problems import Problems

log = logging.getLogger("commonwatt.joining")

_DIFFERENCES_SHOWN = 10


def has_joined(folder: Path) -> bool:
    """Whether the folder is from `join`, and not from `enrol` or `run`."""
    return (folder / Invitation.file).exists() and (folder / SECRETS).exists()


def _is_pinned(folder: Path) -> bool:
    return (folder / STORE).exists() or not (folder / UNPINNED).exists()


def pinned_digest(folder: Path) -> str:
    if not _is_pinned(folder):
        raise InputError(
            f"{folder}: has pinned no roster yet; give `commonwatt agent` the organiser's --roster"
        )
    if not (folder / STORE).exists():
        raise InputError(
            f"{folder}: its store is gone, so its keys must not be used again; join the next invitation anew"
        )
    with as_bad_input():
        keyring = Folder(folder).party().keyring
    return keyring.roster if keyring else ""


@dataclass(frozen=True)
class _Offered:
    """A roster that a party is asked to pin."""

    path: Path
    file: RosterFile
    community: Community
    roster: JoinedRoster

    @staticmethod
    def read(path: Path) -> "_Offered":
        return _Offered(path, *read_roster(path))

    def check(self, folder: Path) -> tuple[Party, Inputs] | None:
        """What the folder would pin, or None if it has already. Raises `InputError` if it must not."""
        if not has_joined(folder):
            cause = "--roster needs a folder from `commonwatt join`" if folder.exists() else "no such folder"
            raise InputError(f"{folder}: {cause}")
        if _is_pinned(folder):
            if (pinned := pinned_digest(folder)) != self.roster.digest:
                raise InputError(
                    f"{self.path}: is not the roster that {folder} has pinned, {fingerprint(pinned)}, "
                    "and a folder takes no second one"
                )
            return None
        with as_bad_input():
            own, secrets = read_json(folder / UNPINNED, Unpinned), Folder(folder).secrets()
        if problems := list(self._objections(folder, own, secrets)):
            lines = (f"{self.path}: {problem}" for problem in problems[:_DIFFERENCES_SHOWN])
            raise InputError(*lines, f"{folder}: nothing is pinned; ask the organiser for the right roster")
        if self.roster.terms.blind and not (self.roster.tariff or self.roster.terms.live):
            log.warning("warning: %s holds no digest of the tariff, so the grid can announce any", self.path)
        setup: dict[str, object] = {"battery": own.battery} if own.battery else {}
        if own.behaviour != "honest":
            setup["behaviour"] = own.behaviour
        return Party.of(self.roster, own.party, **setup), self._inputs(folder, own, secrets)

    def _objections(self, folder: Path, own: Unpinned, secrets: Secrets) -> Iterator[str]:
        invitation = files.read(folder / Invitation.file, Invitation)
        if invitation.community != self.file.invitation.community:
            yield f"is for another invitation, {self.file.invitation.community}, not {invitation.community}"
            return
        if invitation != self.community.invitation:
            for difference in community_of(invitation, folder / Invitation.file).differences(self.community):
                yield f"its terms are not those that {folder} joined with: {difference}"
        if own.party not in self.roster.keys:
            yield f"has no place for {own.party!r}"
        elif self.roster.keys[own.party] != _public(secrets, folder):
            yield f"its key for {self.community.label(own.party)} is not the one that {folder} made"
        mean = own.mean_feed_in(self.roster.terms.calendar.slots) if own.party == GRID else None
        if mean not in (None, self.roster.mean_feed_in):
            yield f"its mean_feed_in is {self.roster.mean_feed_in}, but that of {folder} is {mean}"
        if own.party == GRID and self.roster.tariff not in (
            None,
            tariff_digest(own.inputs, self.roster.terms),
        ):
            yield f"its tariff is not the one that {folder} joined with"

    def _inputs(self, folder: Path, own: Unpinned, secrets: Secrets) -> Inputs:
        if own.party not in self.roster.names or own.inputs.metering:
            return own.inputs
        home = tables.Home.model_construct(
            essential_share=own.essential_share, reference_price=own.reference_price
        )
        problems, slots = Problems(str(folder / UNPINNED)), self.roster.terms.calendar.slots
        series = calibrated(own.inputs.arrays(slots), home, self.roster.mean_feed_in, "", problems)
        problems.raise_any()
        if secrets.blur:
            series["acts_as_k"] = blurred(series["k"], secrets.blur.draw)
        return Inputs.of(**series)


def inspect(folders: Sequence[Path], roster: Path) -> str:
    """The fingerprint of a roster that all these folders would accept."""
    offered = _Offered.read(roster)
    for folder in folders:
        offered.check(folder)
    return fingerprint(offered.roster.digest)


def prepare(folders: Sequence[Path], roster: Path | None) -> str | None:
    """Make joined folders ready to run, and return their fingerprint. If any refuses `roster`, none pins it."""
    if roster:
        offered = _Offered.read(roster)
        for folder, checked in [(folder, offered.check(folder)) for folder in folders]:
            with as_bad_input():
                # The CA alone may change, so that an organiser who loses the broker's key can make another.
                with atomic(folder / CA) as file:
                    file.write(offered.file.ca)
                if checked:
                    _pin(folder, *checked)
    digest = None
    for folder in filter(has_joined, folders):
        digest = pinned_digest(folder)
        with as_bad_input():
            (folder / UNPINNED).unlink(missing_ok=True)
    return fingerprint(digest) if digest else None


def _pin(folder: Path, party: Party, inputs: Inputs) -> None:
    scratch = folder / ".pinning"
    try:
        with FileLock(folder / ".lock", timeout=0):
            if _is_pinned(folder):
                raise Timeout(str(folder))
            shutil.rmtree(scratch, ignore_errors=True)
            Folder(scratch).write(party, Folder(folder).secrets(), inputs)
            for name in ("party.json", "inputs.json", STORE):
                with (scratch / name).open("r+b") as file:
                    os.fsync(file.fileno())
                os.replace(scratch / name, folder / name)
            shutil.rmtree(scratch)
    except Timeout:
        raise InputError(f"{folder}: in use by another process") from None


def _public(secrets: Secrets, folder: Path) -> PublicKeys:
    """From the private keys, since request.json has been through other hands."""
    try:
        key = X25519PrivateKey.from_private_bytes(bytes.fromhex(secrets.private_key or ""))
        signing = secrets.signing_key and Ed25519PrivateKey.from_private_bytes(
            bytes.fromhex(secrets.signing_key)
        )
    except ValueError:
        raise InputError(f"{folder / SECRETS}: damaged: it holds no valid private key") from None
    verify_key = signing.public_key().public_bytes_raw().hex() if signing else None
    return PublicKeys(key=key.public_key().public_bytes_raw().hex(), verify_key=verify_key)
