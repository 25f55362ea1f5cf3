from tests.support import runs

paper, day, silence = map(runs.fixture, (runs.paper, runs.day, runs.silence))
