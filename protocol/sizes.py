"""Keeping every message below `MAX_BYTES`, however many RUs are absent and however long a window is.

An id has up to 48 characters, so the largest community's ids fit in a message once, but not once for each slot.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence

from commonwatt.protocol.messages import Award, Outcome, Search, Tried
from commonwatt.protocol.topics import MAX_BYTES

NAME, NAME_AND_REASON, NAME_AND_AMOUNT = 3, 16, 28
"""The most bytes of JSON that go with an id in a list."""
ROOM = MAX_BYTES - 2**19
"""What is left for lists, beside the numbers of the longest window."""
_TRIED, _POINT, _MONTH = 250, 65, 13


def size(names: Iterable[str], each: int) -> int:
    return sum(len(name) + each for name in names)


def throughout(slots: Sequence[Collection[str]], each: int) -> list[str]:
    """The names to give once for a window: those in every slot's list, if repeating them would not fit."""
    room = ROOM
    if all((room := room - size(names, each)) >= 0 for names in slots):
        return []
    return [name for name in slots[0] if all(name in names for names in slots)]


def differences_fit(slots: Sequence[Collection[str]]) -> bool:
    """Whether the lists fit, once the names that are in all of them are given once."""
    once = size(throughout(slots, NAME_AND_REASON), NAME_AND_REASON)
    return sum(size(names, NAME_AND_REASON) - once for names in slots) + once <= ROOM


def months_in_an_order(groups: Iterable[str]) -> int:
    return (MAX_BYTES - 2**16) // (size(groups, NAME_AND_AMOUNT) + _MONTH)


def award_of(
    slots: tuple[int, ...],
    prices: Iterable[int | None],
    shares: Iterable[float],
    absent: Sequence[Collection[str]],
) -> Award:
    once = dict.fromkeys(throughout(absent, NAME))
    return Award(
        slots=slots,
        prices=tuple(prices),
        shares=tuple(shares),
        absent=tuple(tuple(name for name in names if name not in once) for names in absent),
        absent_throughout=tuple(once) or None,
    )


def award_for(outcome: Outcome) -> Award:
    """The part of a blind outcome that the RUs see, and the three sign."""
    award = award_of(outcome.slots, outcome.prices, outcome.shares, [outcome.left_out] * len(outcome.slots))
    return award.model_copy(
        update={"confirmation": outcome.confirmation, "endorsements": outcome.endorsements}
    )


def in_parts(search: Search) -> Iterator[Search]:
    """The SFC's working in as many messages as it takes. A sweep that is worked out anew can take many."""
    part: list[Tried] = []
    left_out = search.left_out
    room = ROOM - size(left_out, NAME_AND_REASON)
    for tried in search.slots:
        if (needed := _TRIED + _POINT * len(tried.prices)) > room:
            yield Search(round=search.round, slots=tuple(part), left_out=left_out)
            part, left_out, room = [], {}, ROOM
        part.append(tried)
        room -= needed
    yield Search(round=search.round, slots=tuple(part), left_out=left_out)
