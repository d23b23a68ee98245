"""The package, installed away from the checkout, runs the main job."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.helpers import ROOT


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    for name in ("ems_gym", "controllers"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    for command in ("init -q", "add .", "-c user.name=test -c user.email=test@localhost commit -qm source"):
        run("git", *command.split(), cwd=folder)
    return folder


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_runs_from_a_folder_that_cannot_be_written(source, repository, tmp_path):
    pip, target = [sys.executable, "-m", "pip", "--quiet"], tmp_path / "installed"
    what = f"git+{repository.as_uri()}"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, repository)
        (what,) = tmp_path.glob("*.whl")
    run(*pip, "install", "--no-deps", "--no-build-isolation", "--no-compile", "--target", target, what)
    # Permissions do not stop root, so put a file wherever a cache folder could go; for git, in the home folder too.
    for package in target.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    home = tmp_path / "home" if source == "wheel" else os.devnull
    # With -S, the dependencies are on the path but the editable install of the checkout is not.
    env = {
        "PYTHONPATH": f"{target}{os.pathsep}{sysconfig.get_path('purelib')}",
        "HOME": str(home),
        "MPLCONFIGDIR": str(tmp_path),
    }
    env["PYTHONPATH"] += os.pathsep + os.pathsep.join(path for path in sys.path if "cmeel" in path)
    policy = "vppha" if source == "wheel" else "rule"
    out = run(
        sys.executable,
        "-S",
        target / "bin" / "ems-gym",
        "compare",
        "-c",
        policy,
        "--days",
        2,
        "--json",
        "--out",
        "out",
        cwd=tmp_path,
        env=env,
    )
    assert json.loads(out)["controllers"][policy]["score"] > -1
    assert "Plotly.newPlot" in (tmp_path / "out" / "report.html").read_text()
    assert (target / "ems_gym" / "loading" / "checksums.txt").exists()
