from tests.support import runs, traces

paper, day, blind = map(runs.fixture, (runs.paper, runs.day, runs.blind))
silence, troubled, overasked = map(runs.fixture, (traces.silence, traces.troubled, traces.overasked))
tampered = runs.fixture(traces.tampered)
