"""The three computing parties of a blind market, run in lockstep without a broker."""

from typing import NamedTuple

import numpy as np

from commonwatt.protocol.crypto import circuits
from commonwatt.protocol.crypto.buckets import SECURITY
from commonwatt.protocol.crypto.sharing import Cheated, Session


def split(values, rng):
    """Each party's two of three additive shares modulo 2**64."""
    values = np.array(values, np.uint64)
    first, second = rng.integers(0, 2**64, (2, *values.shape), np.uint64)
    return replicated(np.stack((first, second, values - first - second)))


def replicated(shares):
    return [shares[[place, (place + 1) % 3]] for place in range(3)]


class Run(NamedTuple):
    results: dict
    """By place, of those that came to the end."""
    caught: dict
    """By place, what each `Cheated` was. A party that waits for one of these is in neither."""
    log: list
    """Each step's messages, by (sender, reader)."""
    kinds: list


def lockstep(program, alter=None, security=SECURITY, session=Session):
    """`program` takes a session that has started. `alter` may change a step's messages in place."""

    def party(own):
        yield from own.start()
        return (yield from program(own))

    running = {place: party(session(place, security)) for place in range(3)}
    run, inboxes = Run({}, {}, [], []), dict.fromkeys(running)
    while running:
        steps = {}
        for place, each in running.items():
            try:
                steps[place] = each.send(inboxes[place])
            except StopIteration as done:
                run.results[place] = done.value
            except Cheated as cheated:
                run.caught[place] = cheated
        sent = {(place, to): data for place, step in steps.items() for to, data in step.send.items()}
        if steps:
            (kind,) = {step.kind for step in steps.values()}
            if alter:
                alter(len(run.log), sent)
            run.log.append(sent)
            run.kinds.append(kind)
        heard = [place for place, step in steps.items() if all((peer, place) in sent for peer in step.expect)]
        inboxes = {place: {peer: sent[peer, place] for peer in steps[place].expect} for place in heard}
        running = {place: running[place] for place in heard}
    return run


def searching(problem, supply, sellers, rng):
    supply, sellers = split(supply, rng), split(sellers, rng)
    return lambda session: circuits.search(session, problem, supply[session.place], sellers[session.place])


def range_checking(problem, supply, sellers, rng, at_once=8):
    """`supply` and `sellers` are by home and price."""
    shares = split(np.stack((supply, sellers), axis=-1), rng)

    def program(session):
        own = shares[session.place]
        return circuits.range_check(
            session, problem, (own[:, at : at + at_once] for at in range(0, len(supply), at_once))
        )

    return program


def answer(program, **options):
    """What all three open."""
    run = lockstep(program, **options)
    assert len(run.results) == 3 and run.results[0] == run.results[1] == run.results[2], run.caught
    return run.results[0]
