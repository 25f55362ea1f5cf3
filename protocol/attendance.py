"""The community as a party that waits for RUs knows it: who is in which group, and who is expected to answer."""

import numpy as np

from commonwatt.protocol.terms import Groups
from commonwatt.protocol.units import MAX_OFFER


class Attendance:
    def __init__(self, groups: Groups) -> None:
        self.groups = list(groups)
        self.members = list(groups.values())
        self.group_of = {ru: number for number, members in enumerate(self.members) for ru in members}
        self.position = {ru: position for position, ru in enumerate(self.group_of)}
        self.sizes = np.array([len(members) for members in self.members])
        self.starts = np.cumsum(self.sizes) - self.sizes
        """Each group's first position: members of a group are adjacent."""
        self.ceilings = self.sizes * float(MAX_OFFER)
        self.away: set[str] = set()
        """RUs that are not waited for until they are heard again."""
        self._back_at: dict[str, int] = {}

    def heard(self, ru: str) -> None:
        self.away.discard(ru)
        self._back_at.pop(ru, None)

    def excuse(self, ru: str, until: int) -> None:
        """An announced absence counts at once, up to the slot `until`.

        A last will does not: it may arrive after the RU is back. Only an unanswered question shows that it is gone.
        """
        self.away.add(ru)
        self._back_at[ru] = until

    def refresh(self, stamp: int) -> None:
        """Decide who is waited for in the window that starts at `stamp`."""
        for ru in [ru for ru, until in self._back_at.items() if until <= stamp]:
            self.heard(ru)
