"""The bids-eegfmri-simulate command."""

import errno
import re
from pathlib import Path

import pytest

from bids_eegfmri.cli.simulate import SETTABLE, main
from bids_eegfmri.simulate import PRESETS, preset_scenarios, read_scenario, study

QUICK = ["--duration", "6"]
for change in ("bold=false", "anatomy=none", "dummies=0", "before_s=1", "after_s=0", "sfreq=500"):
    QUICK += ["--set", change]


def run(folder, *arguments):
    return main([str(folder), *QUICK, *arguments])


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_is_written(tmp_path, preset):
    assert run(tmp_path, "--preset", preset) == 0
    assert len(list(tmp_path.glob("sub-*/eeg/*_eeg.json"))) == len(PRESETS[preset].people)


@pytest.mark.parametrize("file_format", ["brainvision", "edf", "eeglab"])
def test_the_seed_decides_every_byte(tmp_path, file_format):
    for name, seed in (("a", "5"), ("b", "5"), ("c", "6")):
        assert run(tmp_path / name, "--seed", seed, "--set", f"file_format={file_format}") == 0
    assert contents(tmp_path / "a") == contents(tmp_path / "b") != contents(tmp_path / "c")


def test_no_two_people_share_a_seed():
    seeds = [s.seed for seed in range(5) for s in preset_scenarios("demo", subjects=5, seed=seed)]
    assert len(set(seeds)) == 25


def test_set_reaches_the_scenario(tmp_path):
    changes = [
        "--set=heart-bpm=100",
        "--set=components=brain,bcg",
        "--set=cap=64",
        "--set=tr_s=1.5",
    ]
    assert run(tmp_path, *changes) == 0
    found = read_scenario(next(tmp_path.rglob("*_truth.json")))
    assert (found.heart_bpm, found.components, found.cap, found.epi.tr_s) == (
        100,
        ("brain", "bcg"),
        "64",
        1.5,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--preset nope", "invalid choice"),
        ("--subjects 0", "0 subjects"),
        ("--seed -1", "seed is -1"),
        ("--duration 3", "at least 5 s"),
        ("--duration nan", "duration_s is nan"),
        ("--set loop=4", "Did you mean loops"),
        ("--set loops", "gives no value"),
        ("--set loops=1.5", "whole number"),
        ("--set bold=maybe", "true or false"),
        ("--set pump_uv=inf", "from 0 up"),
        ("--set heart_bpm=5", "30 to 180"),
        ("--set markers=some", "Use one of"),
        ("--set components=brian", "Unknown components"),
        ("--set multiband=2", "multiple of multiband"),
        ("--set tr_s=0.5", "do not fit"),
        ("--set file_format=edf --duration 6.5", "whole"),
    ],
)
def test_bad_usage_writes_nothing(tmp_path, capsys, arguments, message):
    assert run(tmp_path / "out", *arguments.split()) == 64
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_an_earlier_simulation_is_replaced_and_results_in_it_are_kept(tmp_path):
    assert run(tmp_path, "--subjects", "2") == 0
    result = tmp_path / "derivatives/app/result.txt"
    result.parent.mkdir()
    result.write_text("mine")
    assert run(tmp_path) == 0
    assert not list(tmp_path.rglob("sub-02*")) and result.read_text() == "mine"


@pytest.mark.parametrize("simulated_before", [False, True])
def test_a_folder_with_foreign_files_is_left_untouched(tmp_path, capsys, simulated_before):
    if simulated_before:
        assert run(tmp_path) == 0
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    assert run(tmp_path, "--seed", "9") == 73
    assert "notes.txt" in capsys.readouterr().err and contents(tmp_path) == before


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "file").write_text("mine")
    assert run(tmp_path / "file") == run(tmp_path / "file/below") == 73


def test_a_full_disk_leaves_no_dataset_and_the_run_can_be_repeated(tmp_path, monkeypatch, capsys):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(study, "_write_events", fail)
        assert run(tmp_path) == 74
    assert "No space" in capsys.readouterr().err
    assert not (tmp_path / "dataset_description.json").exists()
    assert run(tmp_path) == 0


def test_the_manual_names_every_field_and_preset():
    manual = (Path(__file__).parents[2] / "docs/simulator.md").read_text(encoding="utf-8")
    assert {*SETTABLE, *PRESETS} <= set(re.findall(r"`([\w-]+)`", manual))
