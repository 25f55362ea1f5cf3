"""The two steps of the root compose file that cross between the host and the containers' volumes.

`market` is a run folder in the observer's volume, with each party's volume mounted at `parties/<id>`.
Both steps change the owners of files, so they run as root. Neither has a network.
"""

import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from commonwatt.compose.enrolment import enrol_apart
from commonwatt.errors import InputError
from commonwatt.hosting.containers import IMAGE_USER, ROOT_BROKER, give
from commonwatt.protocol.terms import THREE, TRUSTEE
from commonwatt.runs.folder import RunFolder
from commonwatt.scenario.model import Scenario
from commonwatt.scenario.names import slug
from commonwatt.simulation.enrolment import check_unchanged


@contextmanager
def _lock(folder: Path, mode: int) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, mode)
        yield
    finally:
        os.close(descriptor)


def fill(scenario: Scenario, market: Path, broker: Path) -> bool:
    """Enrol anew, in place of all that the volumes hold. False, with nothing changed, while a run goes on."""
    _check_fit(scenario, _mounted_in(market / "parties"))
    try:
        with _lock(market, fcntl.LOCK_EX | fcntl.LOCK_NB), tempfile.TemporaryDirectory() as scratch:
            _replace(enrol_apart(scenario, Path(scratch), [ROOT_BROKER]), market, broker)
    except BlockingIOError:
        try:
            check_unchanged(scenario, RunFolder(market), ())
        except InputError:
            raise InputError("a run with other settings is going on; first `docker compose stop`") from None
        return False
    return True


def _mounted_in(folder: Path) -> list[str]:
    """`Path.is_mount` misses a volume that is on the same disk as its parent."""
    points = (Path(line.split()[1]) for line in Path("/proc/self/mounts").read_text().splitlines())
    return [point.name for point in points if point.parent == folder]


def _check_fit(scenario: Scenario, volumes: list[str]) -> None:
    rus = set(volumes) - set(THREE)
    if {unit.id for unit in scenario.rus} != rus or not all(unit.household for unit in scenario.rus):
        names = ", ".join(sorted(rus))
        raise InputError(
            f"this compose file runs exactly the RUs {names}, and none of them external; "
            "for other RUs, `commonwatt enrol` writes a compose file of their own"
        )


def _replace(new: RunFolder, market: Path, broker: Path) -> None:
    """The viewer follows run.json, so it is the first file to go and the last to come."""
    (market / "run.json").unlink(missing_ok=True)
    for volume in (*(market / "parties").iterdir(), market, broker):
        for path in volume.iterdir():
            if path != market / "parties":
                shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
    shutil.copytree(new.path / "broker", broker, dirs_exist_ok=True)
    give(broker, IMAGE_USER, IMAGE_USER)
    for part in ("parties", "observer"):
        shutil.copytree(new.path / part, market / part, dirs_exist_ok=True)
    give(market, IMAGE_USER, IMAGE_USER)
    shutil.copyfile(new.path / "run.json", market / ".run.json").replace(market / "run.json")
    # Written last of the broker's files: a broker that is still running starts again when this changes.
    (broker / "community").write_text(new.manifest.terms.community, encoding="ascii")


def export(market: Path, runs: Path, owner: os.stat_result) -> Path:
    """Wait for the run to finish, and copy it to a new folder in `runs` that belongs to `owner`'s user."""
    run = RunFolder(market)
    with _lock(market, fcntl.LOCK_SH):  # This is how `fill` knows that a run goes on.
        if runs.stat().st_uid == 0:  # Docker makes a missing folder as root.
            os.chown(runs, owner.st_uid, owner.st_gid)
        while not run.summary.exists():
            time.sleep(0.25)
        enrolled = time.strftime("%Y%m%d-%H%M%S", time.gmtime((market / "run.json").stat().st_mtime))
        target = runs / f"{slug(run.manifest.name)}-{enrolled}-{run.manifest.terms.community[-4:]}"
        if not target.exists():
            partial = runs / f".{target.name}.partial"
            shutil.rmtree(partial, ignore_errors=True)
            try:
                _copy(market, partial)
                if not run.manifest.terms.blind:
                    shutil.rmtree(partial / "parties" / TRUSTEE)
            finally:
                give(partial, owner.st_uid, owner.st_gid)
            partial.rename(target)
        return target


def _copy(market: Path, target: Path) -> None:
    for attempts_left in (2, 1, 0):
        try:
            # A link that a party left in its folder is copied as a link, so root reads nothing through it.
            shutil.copytree(market, target, symlinks=True)
            return
        except shutil.Error:
            if not attempts_left:
                raise
            shutil.rmtree(target)  # A party that was only now leaving has closed its store meanwhile.
            time.sleep(1)
