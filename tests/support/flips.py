"""One of the three flips a bit in one message of a small market, under its own seal and signature."""

import random
from contextlib import suppress
from functools import cache

from pydantic import ValidationError

from commonwatt.protocol.books import OUTCOMES, PAYOUTS, SALES
from commonwatt.protocol.crypto.signing import award_digest, endorse
from commonwatt.protocol.machine import MarketError
from commonwatt.protocol.messages import Opening, Outcome, Share, Trouble, Vote
from commonwatt.protocol.sizes import award_for
from commonwatt.protocol.terms import GRID, THREE
from commonwatt.protocol.topics import from_base64, to_base64
from tests.support import community, schedules
from tests.support.bench import Bench, Cast

WAYS = ("to all readers", "to one reader", "twice, to cancel")
_BASE64, _HEX = {"digests", "commitments", "signature", "bill"}, {"pin", "tariff", "bids", "before", "after"}


@cache
def calm():
    return Bench(
        Cast(community((90, 120, 150), offers="blind", step=13, timeout=1, outage=3, startup=3))
    ).run()


def cases(cheat, seeds=1):
    count = sum(sender == cheat for _, sender, _ in calm().sent)
    return [(cheat, number, way, seed) for number in range(count) for way in WAYS for seed in range(seeds)]


def _flipped(data, place):
    bit = int(place * 8 * len(data))
    return bytes(byte ^ (1 << bit % 8 if at == bit // 8 else 0) for at, byte in enumerate(data))


def _leaves(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        if isinstance(value, dict | list):
            yield from _leaves(value)
        elif key != "v" and value is not None and (not isinstance(value, str) or key in _BASE64 | _HEX):
            yield node, key


def _with_a_field_flipped(message, place):
    fields = message.model_dump(mode="json")
    if not (leaves := list(_leaves(fields))):
        return message
    (node, key), place = leaves[int(place * len(leaves))], place * len(leaves) % 1
    match value := node[key]:
        case bool():
            node[key] = not value
        case int():
            node[key] = value ^ 1 << int(place * 4)
        case float():
            node[key] = value / 2
        case _:
            node[key] = (
                _flipped(bytes.fromhex(value), place).hex()
                if key in _HEX
                else to_base64(_flipped(from_base64(value), place))
            )
    with suppress(ValidationError):
        return message.model_validate(fields)
    return message


def resealed(bench, sender, reader, message, change):
    """A share or an opening, with `change` made to the bytes under its seal."""
    machine, keys = bench.machines[sender], bench.cast.signing_keys(sender)
    digest = (machine._billing if message.month else machine.seat)._computation._job.digest
    about = f"{sender}/{message.attempt}/{message.step}/".encode() + digest
    plain = change(keys.unseal(reader, from_base64(message.sealed), about))
    return message.model_copy(update={"sealed": to_base64(keys.seal(reader, plain, about))})


def _altered(bench, sender, reader, message, place):
    if isinstance(message, Share | Opening):
        return resealed(bench, sender, reader, message, lambda plain: _flipped(plain, place))
    message = _with_a_field_flipped(message, place)
    if isinstance(outcome := getattr(message, "outcome", message), Outcome):
        own = endorse(award_digest(award_for(outcome)), Trouble(), bench.cast.signing_keys(sender))
        outcome = outcome.model_copy(update={"endorsements": {sender: own}})
        return Vote(outcome=outcome) if isinstance(message, Vote) else outcome
    return message


def play(cheat, number, way, seed):
    """Says how the market ended. Fails unless the honest parties hold the right answer or nothing."""
    bench, rng = Bench(calm().cast), random.Random(f"{cheat}/{number}/{way}/{seed}")
    place, spared = rng.random(), rng.choice([party for party in THREE if party != cheat])
    targets = (number, number + 1) if way == WAYS[2] else (number,)

    def alter(sender, reader, message):
        if (
            sender != cheat
            or reader == cheat
            or sum(each == cheat for _, each, _ in bench.sent) - 1 not in targets
        ):
            return message
        if way == WAYS[1] and reader == spared and not isinstance(message, Share | Opening):
            return message
        return _altered(bench, sender, reader, message, place)

    bench.alter = alter
    with suppress(MarketError):
        bench.run()
    if way != WAYS[1]:  # Otherwise the honest two may sign different pins, and compute nothing.
        schedules.check_opened_once(bench, cheat)
    right, endings = OUTCOMES.get(calm().books[GRID]), set()
    for party in set(THREE) - {cheat}:
        outcome = OUTCOMES.get(bench.books[party])
        endings.add("stopped" if outcome is None else "no trade" if outcome.void else "right")
        if outcome and outcome.void:
            assert outcome.prices == (None,) and Trouble.of(outcome.endorsements).failed_checks
        elif outcome:
            assert (outcome.prices, outcome.supply_kwh, outcome.left_out) == (
                right.prices,
                right.supply_kwh,
                {},
            )
    for home in bench.cast.homes:
        sale, fair = (SALES.get(each.books[home]) for each in (bench, calm()))
        assert (
            sale is None or sale.prices == [None] or (sale.prices, sale.shares) == (fair.prices, fair.shares)
        )
    if cheat != GRID and endings == {"right"}:
        assert PAYOUTS.get(bench.books[GRID]) in (None, PAYOUTS.get(calm().books[GRID]))
    assert endings != {"right", "no trade"}
    failed = any("check failed" in text for party, text in bench.notices if party != cheat)
    return " or ".join(sorted(endings)) + ", after a failed check" * failed
