"""How many triples the check of the ANDs needs.

N words of gates are fixed, and then N × B + B words of random triples. The triples are shuffled: B are opened, and
each gate gets a bucket of B. A wrong gate passes only if its whole bucket is wrong in the same bits, and a wrong
triple only in such a bucket. So to spoil t gates, a cheat must spoil t × B triples, and the shuffle must send just
those to just the right places. That is likeliest for t = 1 or t = N, where the chance is 1 in C(N × B + B, B).
"""

from bisect import bisect_left
from functools import cache
from math import comb
from typing import NamedTuple

SECURITY = 40
"""A cheat passes one check with a chance of at most 2 to the minus this."""
_LARGEST = 12


class Buckets(NamedTuple):
    words: int
    """Of gates. A small circuit is padded with gates on zeros."""
    size: int

    @property
    def odds(self) -> int:
        """A cheat passes once in so many tries, at best."""
        return comb((self.words + 1) * self.size, self.size)


def buckets_for(words: int, security: int = SECURITY) -> Buckets:
    """Of all that are secure enough, those that take the fewest triples."""
    choices = (Buckets(max(words, _fewest_words(size, security)), size) for size in range(1, _LARGEST + 1))
    return min(choices, key=lambda each: (each.words + 1) * each.size)


@cache
def _fewest_words(size: int, security: int) -> int:
    return bisect_left(range(2**security), 2**security, key=lambda words: Buckets(words, size).odds)
