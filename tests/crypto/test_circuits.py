"""Every circuit against plain integers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from commonwatt.protocol import bills
from commonwatt.protocol.crypto import circuits, gates, sharing
from commonwatt.protocol.crypto.circuits import Problem
from commonwatt.protocol.crypto.gates import bit_rows, from_bit_rows
from commonwatt.protocol.crypto.sharing import GRID
from tests.support.three import answer, lockstep, range_checking, replicated, searching, split

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)
WORD = 2**64


def edgy(limit):
    """Integers below `limit`, with many at the ends and around powers of two."""
    edges = {0, 1, 2, limit - 2, limit - 1} | {2**bit + d for bit in range(64) for d in (-1, 0)}
    edges = sorted(edge for edge in edges if 0 <= edge < limit)
    return st.sampled_from([0, limit - 1]) | st.sampled_from(edges) | st.integers(0, limit - 1)


def problem(weights, demand, min_sellers=1, homes=5, most_offer=2**30, in_range=False):
    weights = tuple(np.array(slot, np.uint64) for slot in weights)
    return Problem(weights, demand, min_sellers, homes, most_offer, in_range)


def winners(made, supply, sellers):
    return answer(searching(made, supply, sellers, np.random.default_rng(0)))


def plain_winners(problem, supply, sellers):
    found, flat = [], iter(zip(supply, sellers, strict=True))
    for slot, weights in enumerate(problem.weights):
        best, most = None, 0
        for position, weight in enumerate(weights.tolist()):
            total, count = next(flat)
            saving = weight * (total if problem.demand is None else min(total, problem.demand[slot]))
            if count >= problem.min_sellers and saving >= most:
                best, most = (position, total), saving
        found.append(best)
    return found


def gate(circuit, width, *operands):
    """What a circuit makes of these numbers, which it is given as shares of their bits."""
    rng, parts = np.random.default_rng(0), []
    for numbers in operands:
        rows = bit_rows(np.array(numbers, np.uint64), width)
        first, second = rng.integers(0, 256, (2, *rows.shape), np.uint8)
        parts.append(replicated(np.stack((first, second, rows ^ first ^ second))))
    held = lockstep(
        lambda session: session.evaluate(circuit(*(part[session.place] for part in parts)))
    ).results
    assert all((held[place][1] == held[(place + 1) % 3][0]).all() for place in range(3))
    return held[0][0] ^ held[1][0] ^ held[2][0]


@seeded
@given(st.data(), st.integers(1, 64), st.sampled_from([1, 1000, 12_000]))
def test_arithmetic_on_shared_bits_is_that_of_integers(data, width, ands_per_step):
    limit = 2**width
    pairs = data.draw(st.lists(st.tuples(edgy(limit), edgy(limit)), min_size=1, max_size=12))
    pairs += [(x, x) for x, _ in pairs] + [(x, (total - x) % limit) for x, total in pairs]
    bound = data.draw(edgy(limit))

    def run(circuit):
        return from_bit_rows(gate(circuit, width, *zip(*pairs, strict=True)), len(pairs)).tolist()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gates, "ANDS_PER_STEP", ands_per_step)
        assert run(gates.add) == [(x + y) % limit for x, y in pairs]
    assert run(gates.and_) == [x & y for x, y in pairs]
    assert run(lambda x, y: gates.add_all([x, y, x, y])) == [2 * (x + y) % limit for x, y in pairs]
    assert run(gates.greater) == [x > y for x, y in pairs]
    assert run(lambda x, _: gates.all_rows(x)) == [x == limit - 1 for x, _ in pairs]
    within = run(lambda x, _: gates.at_most(x, np.full(len(pairs), bound, np.uint64)))
    assert within == [x <= bound for x, _ in pairs]


@pytest.mark.parametrize("lanes", [1, 7, 8, 9])
def test_one_clear_bit_in_any_lane_clears_the_and_of_all(lanes):
    def run(numbers):
        return gate(lambda rows: gates.all_lanes(rows, lanes), 3, numbers).item()

    assert run([7] * lanes) == 255
    assert [run([7] * lane + [5] + [7] * (lanes - lane - 1)) for lane in range(lanes)] == [0] * lanes


@st.composite
def markets(draw):
    homes, most_offer = draw(st.sampled_from([1, 2, 3, 4, 7, 8, 17, 100_000])), 1 + draw(edgy(2**44))
    most_offer, in_range = min(most_offer, 2**60 // homes), draw(st.booleans())
    possible = homes * most_offer + 1
    believed = possible if in_range else 2 ** problem([], None, 1, homes, most_offer).total_bits
    counts = draw(st.lists(st.integers(1, 12), min_size=1, max_size=4))
    demand = draw(st.none() | st.tuples(*[edgy(2 * possible)] * len(counts)))
    # A few values, much repeated, make ties.
    weight = st.sampled_from(draw(st.lists(edgy(2**62 // possible), min_size=1, max_size=4)))
    total = st.sampled_from(draw(st.lists(edgy(believed), min_size=1, max_size=4)))
    weights = [draw(st.lists(weight, min_size=count, max_size=count)) for count in counts]
    flat = {"min_size": sum(counts), "max_size": sum(counts)}
    made = problem(
        weights, demand, draw(st.sampled_from([1, min(3, homes), homes])), homes, most_offer, in_range
    )
    return made, draw(st.lists(total, **flat)), draw(st.lists(edgy(homes + 1), **flat))


@settings(seeded, max_examples=150)
@given(markets())
def test_the_search_finds_the_last_greatest_saving(market):
    assert winners(*market) == plain_winners(*market)


@pytest.mark.parametrize(
    ("weights", "demand", "supply", "sellers", "winner"),
    [
        pytest.param([6, 4, 3, 1], (99,), [2, 3, 4, 5], [3] * 4, (2, 4), id="ties"),
        pytest.param([6, 4, 3, 1], (3,), [1, 3, 4, 5], [3] * 4, (1, 3), id="capped"),
        pytest.param([6, 4, 3, 1], None, [1, 3, 5, 5], [3] * 4, (2, 5), id="buys all"),
        pytest.param([6, 4, 3], (0,), [1, 2, 3], [3, 3, 2], (1, 2), id="zero demand"),
        pytest.param([6, 4, 3], (9,), [0, 0, 0], [0, 0, 0], None, id="no supply"),
        pytest.param([6, 4, 0], (9,), [9, 9, 9], [2, 2, 3], (2, 9), id="enough sellers only at retail"),
        pytest.param([70, 60, 50, 40], (9,), [0, 0, 5, 6], [0, 0, 3, 3], (2, 5), id="feed-in -10, retail 60"),
        pytest.param(
            [2**29, 2**29], None, [2**32 - 1, 2**32 - 2], [5, 5], (0, 2**32 - 1), id="largest totals"
        ),
    ],
)
def test_edge_values(weights, demand, supply, sellers, winner):
    assert winners(problem([weights], demand, 3), supply, sellers) == [winner]


@pytest.mark.parametrize("counts", [[104, 40, 1, 65] * 6, [100], [10_000, 9_000, 999, 1], [2] * 1000])
def test_large_windows_take_few_steps_and_no_large_message(counts):
    rng = np.random.default_rng(1)
    made = problem([rng.integers(0, 9, count) << 20 for count in counts], (40,) * len(counts), 3, 17)
    supply, sellers = rng.integers(0, 50, sum(counts)).tolist(), rng.integers(0, 18, sum(counts)).tolist()
    run = lockstep(searching(made, supply, sellers, rng))
    assert run.results[GRID] == plain_winners(made, supply, sellers)
    assert max(len(data) for step in run.log for data in step.values()) <= sharing.MAX_MESSAGE
    assert len(run.log) <= (80 if sum(counts) <= 2000 else 200)


def opened_bits(program):
    """All that an opening gives away: three shares, less their salt."""
    run = lockstep(program)
    sent = run.log[-1]
    assert run.kinds.count("opening") == 1 and run.kinds[-2:] == ["check", "opening"]
    shares = (np.frombuffer(sent[place, (place + 1) % 3], np.uint8)[32:] for place in range(3))
    return run.results[GRID], np.bitwise_xor.reduce(list(shares))


@seeded
@given(markets().filter(lambda market: not market[0].in_range), st.data())
def test_a_total_above_what_all_homes_could_offer_opens_that_fact_alone(market, data):
    made, supply, sellers = market
    limits = [
        (supply, made.homes * made.most_offer + 1, WORD),
        (sellers, made.homes + 1, 2**made.seller_bits),
    ]
    values, least, end = data.draw(st.sampled_from(limits))
    values[data.draw(st.integers(0, len(values) - 1))] = least + data.draw(edgy(end - least))
    result, bits = opened_bits(searching(made, supply, sellers, np.random.default_rng(0)))
    assert result is None and not bits.any()


@pytest.mark.parametrize("counts", [[5], [3, 9, 1]])
def test_the_spare_bits_of_an_answer_hold_nothing_of_the_other_prices(counts):
    """Two curves with the same winners open the very same bits."""
    made, opened = problem([list(range(count, 0, -1)) for count in counts], None, 3), []
    for seed in range(2):
        rng = np.random.default_rng(seed)
        supply = [total for count in counts for total in (1000, *rng.integers(0, 100, count - 1))]
        sellers = [count for each in counts for count in (3 + seed, *rng.integers(0, 6, each - 1))]
        opened.append(opened_bits(searching(made, supply, sellers, rng)))
    assert opened[0][0] == [(0, 1000)] * len(counts) and (opened[0][1] == opened[1][1]).all()


@seeded
@given(st.data(), st.integers(1, 30), st.integers(1, 5), edgy(2**44).map(lambda most: most + 1))
def test_the_range_check_names_just_the_homes_out_of_range(data, homes, prices, most):
    rng = np.random.default_rng(0)
    supply = rng.choice(np.array([0, 1, most], np.uint64), (homes, prices))
    sellers, made = (supply > 0).astype(np.uint64), problem([[1] * prices], None, 1, homes, most)
    guilty = sorted(data.draw(st.sets(st.integers(0, homes - 1), max_size=4)))
    for at in ((home, data.draw(st.integers(0, prices - 1))) for home in guilty):
        match data.draw(st.sampled_from(["offer", "flag", "a flag that is not its offer's"])):
            case "offer":
                supply[at], sellers[at] = most + 1 + data.draw(edgy(WORD - most - 1)), 1
            case "flag":
                sellers[at] = data.draw(st.integers(2, 2**made.seller_bits - 1))
            case _:
                sellers[at] ^= np.uint64(1)
    assert answer(range_checking(made, supply, sellers, rng)) == guilty


def billing(offers, rates):
    shares = split(np.array(offers, object) % WORD, np.random.default_rng(0))

    def program(session):
        own = shares[session.place]
        return circuits.bills(session, rates, (own[:, at : at + 3] for at in range(0, len(offers), 3)))

    return program


@settings(seeded, max_examples=25)
@given(st.data(), st.sampled_from([1, 2, 50, 744]), st.sampled_from([10**6, 10**7]))
def test_bills_are_the_exact_sums_rounded_and_only_the_grid_reads_them(data, slots, per_kwh):
    """Up to the dearest price and the largest offer that any terms allow. A home that lies can be negative."""
    prices = data.draw(st.lists(edgy(10**12), min_size=1, max_size=3)) * slots
    shares = data.draw(st.lists(st.floats(0, 1), min_size=1, max_size=3)) * slots
    rates = list(zip(*(bills.rates(prices[at], shares[at], per_kwh) for at in range(slots)), strict=True))
    offer = edgy(10**6 * per_kwh + 1) | edgy(2**46).map(lambda units: -units)
    offers = [(data.draw(st.lists(offer, min_size=1, max_size=3)) * slots)[:slots] for _ in range(4)]
    run = lockstep(billing(offers, rates))
    exact = [[bills.rounded(sum(map(int.__mul__, home, row))) for row in rates] for home in offers]
    assert run.results == {0: None, GRID: exact, 2: None}
    assert {reader for _, reader in run.log[-1]} == {GRID}


def test_rates_round_as_the_true_amounts_do():
    kwh, cents = bills.rates(25_450_000, 0.5, 10**7)
    assert [bills.rounded(units * kwh) for units in (29_999_999, 30_000_001)] == [1, 2]
    assert bills.rounded(74_636_542 * cents) == round(7.4636542 * 0.5 * 25.45)


def test_bytes_of_the_wrong_size_are_refused_at_every_step():
    program = searching(
        problem([[3, 2, 1]], (5,), most_offer=3), [1, 2, 3], [1, 2, 3], np.random.default_rng(0)
    )
    for number, step in enumerate(lockstep(program).log):
        for sender, reader in step:

            def lengthen(now, sent, number=number, route=(sender, reader)):
                if now == number:
                    sent[route] += b"\0"

            assert lockstep(program, lengthen).caught[reader].suspects == (sender,)


def test_the_same_shares_never_give_the_same_message_twice():
    program = searching(problem([[3] * 100], (5,)), [1] * 100, [1] * 100, np.random.default_rng(0))
    long = [
        {data for step in lockstep(program).log for data in step.values() if len(data) >= 16} for _ in "12"
    ]
    assert long[0] and not long[0] & long[1]


@pytest.mark.parametrize("counts", [[1], [3, 2], [2] * 50, [104], [104, 40] * 12])
@pytest.mark.parametrize(("homes", "most_offer"), [(3, 10**13), (17, 2**30), (100_000, 10**12)])
def test_the_bound_on_a_message_holds(counts, homes, most_offer):
    rng, prices = np.random.default_rng(0), sum(counts)
    made = problem([[2**61 // homes // most_offer] * n for n in counts], None, 1, homes, most_offer)
    cases = [(searching(made, [0] * prices, [0] * prices, rng), False)]
    if homes < 99:
        zeros, rates = np.zeros((homes, prices)), [[rate] * 744 for rate in bills.rates(10**12, 1.0, 10**6)]
        shares = split(np.zeros((homes, 744)), rng)
        cases += [(range_checking(made, zeros, zeros, rng, circuits.homes_at_once(prices)), True)]
        cases += [(lambda session: circuits.bills(session, rates, [shares[session.place]]), False)]
    for program, checking in cases:
        largest = max(len(data) for step in lockstep(program).log for data in step.values())
        assert largest <= circuits.largest_message(prices, homes, checking)
