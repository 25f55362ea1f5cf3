"""All that is public about a community: its terms, its members and their keys."""

import json
from functools import cached_property
from hashlib import sha256

from commonwatt.protocol.terms import (
    GRID,
    OBSERVER,
    SFC,
    TRUSTEE,
    GridSetup,
    Keyring,
    ObserverSetup,
    Pinned,
    RuSetup,
    Setup,
    SfcSetup,
    Terms,
    TrusteeSetup,
)


class PublicKeys(Pinned):
    """In hex."""

    key: str
    """X25519, for masks, MACs and sealing."""
    verify_key: str | None = None
    """Ed25519. In a signed market the SFC, the grid and the trustee need one."""


class Roster(Pinned):
    terms: Terms
    sfc: SfcSetup
    """The groups, and the rules of the search."""
    names: dict[str, str]
    """Each RU's name, by id."""
    keys: dict[str, PublicKeys]
    """By party id."""
    tariff: str | None = None
    """A blind market's digest of it."""

    @cached_property
    def digest(self) -> str:
        """Defaults are left out, so that a field added later does not change it."""
        return sha256(json.dumps(self.model_dump(mode="json", exclude_defaults=True)).encode()).hexdigest()

    @cached_property
    def _group_of(self) -> dict[str, str]:
        return {ru: group for group, members in self.sfc.groups.items() for ru in members}

    def setup_of(self, party: str) -> Setup:
        if party in self.names:
            group = self._group_of[party]
            members = self.sfc.groups[group] if self.terms.offers == "masked" else ()
            peers = {peer: self.keys[peer].key for peer in members if peer != party}
            return RuSetup(group=group, peers=peers, grid_key=self.keys[GRID].key)
        setups: dict[str, Setup] = {
            SFC: self.sfc,
            GRID: GridSetup(groups=self.sfc.groups),
            TRUSTEE: TrusteeSetup(groups=self.sfc.groups),
            OBSERVER: ObserverSetup(),
        }
        return setups[party]

    def keyring_of(self, party: str) -> Keyring | None:
        if not self.terms.signed:
            return None
        hubs = self.terms.hubs
        return Keyring(
            roster=self.digest,
            verify_keys={hub: self.keys[hub].verify_key or "" for hub in hubs},
            keys={other: self.keys[other].key for other in (self.keys if party in hubs else hubs)},
            tariff=self.tariff,
        )
