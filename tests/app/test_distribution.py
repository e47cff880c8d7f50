"""The app as users get it: from a wheel, from git, and through its Boutiques descriptor."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
SCRIPTS = Path(sys.executable).parent


def call(*words, **keywords):
    done = subprocess.run([*map(str, words)], capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


def git_address(folder):
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        pytest.skip("This is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_address])
def test_an_installed_copy_runs_outside_the_checkout(package, tmp_path):
    site = tmp_path / "site"
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--target", site)
    call(sys.executable, "-m", "pip", "install", *offline, package(tmp_path))
    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = call(sys.executable, "-c", "import bids_eegfmri; print(bids_eegfmri.__file__)", **there)
    assert Path(where.strip()).is_relative_to(site)
    small = ["--duration", "30", "--set", "sfreq=1000", "--set", "bold=false"]
    call(site / "bin/bids-eegfmri-simulate", "bids", *small, **there)
    for level in ("participant", "group"):
        call(site / "bin/bids-eegfmri", "bids", "out", level, **there)
    assert (tmp_path / "out/sub-01.html").exists() and (tmp_path / "out/group.html").exists()


def test_boutiques_validates_the_descriptor_and_its_command_runs(two_people, tmp_path):
    there = {
        "cwd": tmp_path,
        "env": os.environ | {"HOME": str(tmp_path), "PATH": f"{SCRIPTS}:{os.environ['PATH']}"},
    }
    assert "OK" in call(SCRIPTS / "bosh", "validate", ROOT / "boutiques.json", **there)
    invocation = {
        "InputDataset": [str(two_people)],
        "OutputLocation": str(tmp_path / "out"),
        "AnalysisLevel": "subject",
        "SubjectLabel": ["02"],
        "Steps": ["eeg"],
        "BcgMethod": "none",
        "Lowpass": "none",
    }
    (tmp_path / "invocation.json").write_text(json.dumps(invocation))
    simulate = ("exec", "simulate", ROOT / "boutiques.json", "-i", "invocation.json")
    command = call(SCRIPTS / "bosh", *simulate, **there).strip().splitlines()[-1]
    call("sh", "-c", command, **there)
    assert [path.name for path in (tmp_path / "out").glob("*.html")] == ["sub-02.html"]


@pytest.mark.parametrize("lock", ["requirements.lock", "requirements-dev.lock"])
def test_the_lock_pins_every_dependency_within_its_range(lock):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["dev"] * ("dev" in lock)
    text = (ROOT / lock).read_text()
    assert "://" not in text
    pins = dict(line.split(" ")[0].split("==") for line in text.splitlines())
    for requirement in map(Requirement, wanted):
        assert pins[requirement.name] in requirement.specifier
