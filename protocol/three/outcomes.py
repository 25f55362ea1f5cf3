"""The end of a window. Each of the three signs one outcome, and the window is settled once all have signed the same.

A window that cannot be computed is void: it has no trade. Any one party can void it, since it could as well
withhold its signature, but the others then count a failed check.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from commonwatt.game.supply import Absence
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.signing import award_digest, endorse, genuine
from commonwatt.protocol.messages import Endorsement, Outcome, Trouble
from commonwatt.protocol.sizes import award_for
from commonwatt.protocol.terms import THREE, TRUSTEE

_UNSIGNED = {"confirmation": None, "endorsements": None}


def void(stamps: tuple[int, ...], demand: tuple[float, ...], left_out: dict[str, Absence]) -> Outcome:
    nothing, prices = (0.0,) * len(stamps), (None,) * len(stamps)
    return Outcome(
        slots=stamps,
        prices=prices,
        supply_kwh=nothing,
        demand_kwh=demand,
        shares=nothing,
        left_out=left_out,
        checked=False,
        void=True,
    )


def without_first(outcome: Outcome, missed: int) -> Outcome:
    """With no trade in so many slots, which began while it was being computed."""
    if (missed := min(missed, len(outcome.slots))) <= (outcome.missed or 0):
        return outcome
    nothing = (0.0,) * missed
    return outcome.model_copy(
        update={
            "prices": (None,) * missed + outcome.prices[missed:],
            "supply_kwh": nothing + outcome.supply_kwh[missed:],
            "shares": nothing + outcome.shares[missed:],
            "missed": missed,
        }
    )


def unpinned(rus: Sequence[str]) -> dict[str, Absence]:
    """Who is left out of a window whose pin was never agreed: everyone."""
    return dict.fromkeys(rus, "unpinned")


def _with(outcome: Outcome, endorsements: dict[str, Endorsement]) -> Outcome:
    confirmation = endorsements[TRUSTEE].signature if TRUSTEE in endorsements else None
    in_order = {party: endorsements[party] for party in THREE if party in endorsements}
    return outcome.model_copy(update={"endorsements": in_order, "confirmation": confirmation})


class _Claim(NamedTuple):
    outcome: Outcome
    """Without its signatures."""
    digest: bytes
    endorsements: dict[str, Endorsement]
    """Those that are genuine."""
    words: str | None


class Outcomes:
    """What each of the three has signed for the open window."""

    def __init__(self, keys: Keys, own: Outcome | None, notice: Callable[[str], None]) -> None:
        self._keys, self._notice = keys, notice
        self.own = own
        self._digest = own and award_digest(award_for(own))
        self._claims: dict[str, _Claim] = {}
        self._dissenters: set[str] = set()
        self._earlier: Outcome | None = None

    def sign(self, outcome: Outcome, trouble: Trouble) -> Outcome:
        assert self.own is None
        self._digest = award_digest(award_for(outcome))
        self.own = _with(outcome, {self._keys.me: endorse(self._digest, trouble, self._keys)})
        self._name_dissenters()
        return self.own

    def hear(self, peer: str, outcome: Outcome, words: str | None) -> bool:
        """Whether the peer has signed it."""
        digest = award_digest(award_for(outcome))
        if peer not in (endorsements := genuine(outcome.endorsements, digest, self._keys)):
            return False
        self._claims[peer] = _Claim(outcome.model_copy(update=_UNSIGNED), digest, endorsements, words)
        self._name_dissenters()
        return True

    def accept(self, outcome: Outcome) -> None:
        """One from before an upgrade, which the trustee alone signed."""
        self._earlier = outcome

    def _name_dissenters(self) -> None:
        for peer, claim in self._claims.items():
            if self._digest not in (None, claim.digest) and peer not in self._dissenters:
                self._dissenters.add(peer)
                self._notice(f"the {peer} signed another outcome than this party's")

    @property
    def of_both(self) -> tuple[Outcome, str | None] | None:
        """An outcome that both peers give, and so at least one honest party. With its words, if both give those."""
        if len(self._claims) < 2:
            return None
        one, other = self._claims.values()
        return (
            (one.outcome, one.words if one.words == other.words else None)
            if one.outcome == other.outcome
            else None
        )

    def missed_by(self, peer: str) -> int | None:
        """How many slots a peer has signed as missed. None until it has signed."""
        return self._claims[peer].outcome.missed or 0 if peer in self._claims else None

    @property
    def voided(self) -> tuple[str, Outcome] | None:
        """A peer that has given the window up."""
        return next(
            ((peer, claim.outcome) for peer, claim in self._claims.items() if claim.outcome.void), None
        )

    @property
    def forgotten(self) -> bool:
        """Whether a peer shows this party's signature on an outcome that it has no record of."""
        return self.own is None and any(
            self._keys.me in claim.endorsements for claim in self._claims.values()
        )

    @property
    def _endorsements(self) -> dict[str, Endorsement]:
        found = dict(self.own.endorsements or {}) if self.own else {}
        for claim in self._claims.values():
            found |= claim.endorsements if claim.digest == self._digest else {}
        return found

    @property
    def unsigned(self) -> set[str]:
        return set(THREE) - self._endorsements.keys()

    @property
    def settled(self) -> Outcome | None:
        return _with(self.own, self._endorsements) if self.own and not self.unsigned else self._earlier
