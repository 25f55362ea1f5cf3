"""The package as users get it: from a wheel and from a git URL, outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from tests.support import ROOT

pytestmark = [
    pytest.mark.install,
    pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout"),
]

MAPPED = ("agents", "broker", "game", "protocol")
EXAMPLES = {
    "learning_home.py": [
        "Truthful, it gains 58.30 cents a slot; at 1.05 k, 61.32",
        "The price goes from 25.45 to 25.95",
        "The same through the broker: True",
    ],
    "pricing_rule.py": [
        "the paper's: price 25.45, facility saves 1086, homes gain 301 (cents)",
        "mid-market: price 34.23, facility saves 966, homes gain 606 (cents)",
        "clearing: price 40.45, facility saves 782, homes gain 848 (cents)",
    ],
}


def call(*command, **options):
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True, **options
    ).stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The checkout as git makes it without symlinks, as on Windows: each link is a small text file."""
    copy = tmp_path_factory.mktemp("source")
    for name in call("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines():
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        if (ROOT / name).is_symlink():
            (copy / name).write_text(os.readlink(ROOT / name))
        elif (ROOT / name).exists():
            shutil.copy(ROOT / name, copy / name)
    call("git", "init", cwd=copy)
    call("git", "add", ".", cwd=copy)
    call(
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.invalid",
        "commit",
        "-m",
        "Copy",
        cwd=copy,
    )
    return copy


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    out = tmp_path_factory.mktemp("dist")
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", out, source)  # By way of the sdist.
    return next(out.glob("*.whl"))


def test_the_wheel_holds_every_file_under_one_import_name(source, wheel):
    tracked = call("git", "ls-files", "commonwatt", *MAPPED, cwd=source).splitlines()
    wanted = {name if name.startswith("commonwatt/") else f"commonwatt/{name}" for name in tracked}
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert packed == wanted - {f"commonwatt/{link}" for link in MAPPED}


def test_a_clone_with_windows_settings_keeps_scripts_and_stored_files_as_they_are(source, tmp_path):
    call("git", "clone", "--config", "core.autocrlf=true", source, tmp_path)
    names = call("git", "ls-files", "-z", cwd=source).split("\0")[:-1]
    assert [name for name in names if (tmp_path / name).read_bytes() != (source / name).read_bytes()] == []


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_runs_the_market(origin, source, wheel, tmp_path):
    target = tmp_path / "site"
    what = wheel if origin == "wheel" else f"git+{source.as_uri()}"
    call(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "-t",
        target,
        what,
    )
    # -S leaves out the editable install, so that only the dependencies come from this environment.
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(target), sysconfig.get_path("purelib")])}
    python = (sys.executable, "-S")
    where = call(*python, "-c", "import commonwatt.game as g; print(g.__file__)", cwd=tmp_path, env=env)
    assert Path(where.strip()).is_relative_to(target)
    summary = json.loads(call(*python, target / "bin" / "commonwatt", "run", "--json", cwd=tmp_path, env=env))
    assert (summary["rounds"], summary["price"], round(summary["cost"], 4)) == (104, 25.45, 1914.2883)
    for example, printed in EXAMPLES.items() if origin == "wheel" else ():
        assert call(*python, source / "examples" / example, cwd=tmp_path, env=env).splitlines() == printed


@pytest.mark.parametrize("name", ["requirements.txt", "requirements-dev.txt", "benchmarks/requirements.txt"])
def test_requirements_are_hashed_and_name_no_host(name):
    text = (ROOT / name).read_text()
    pins = text.replace("\\\n", " ").splitlines()
    assert pins and all("==" in pin and "--hash=sha256:" in pin for pin in pins)
    assert "://" not in text
