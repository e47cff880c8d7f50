"""Each fault ends the command with its exit code and one message that names file and cause."""

import errno
import os
import shutil
from pathlib import Path

import mne
import numpy as np
import pytest

from bids_eegfmri.dataset.tables import read_table
from tests.dataset.build import STEM, add_bold, add_eeg, edit, place, put, volume_markers
from tests.dataset.scanner import SFREQ, command, record, write_head

NAMES = ("Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2", "ECG")
ONSETS_S = 3 + 2.0 * np.arange(15)
QUICK = ("--skip-bids-validation", "--steps", "eeg", "--bcg-method", "none")


def add_run(root, stem=STEM, change=None, markers=()):
    data, _ = record(NAMES, ONSETS_S, 2.0, 36)
    if change:
        change(data)
    markers = [*volume_markers(len(ONSETS_S), 3), *markers]
    add_eeg(root, stem, data=data, sfreq=SFREQ, names=NAMES, markers=markers)
    write_head(add_bold(root, stem), n_volumes=len(ONSETS_S), tr_s=2.0)
    return root


def cut(path):
    put(path, path.read_bytes()[: path.stat().st_size // 2])


def unfetch(path):
    path.unlink()
    path.symlink_to("../../.git/annex/objects/aa/bb/MD5E-s1--0")


@pytest.mark.parametrize(
    ("tail", "damage", "expected", "cause"),
    [
        ("eeg.eeg", cut, 65, "truncated"),
        ("eeg.eeg", Path.unlink, 66, "does not exist"),
        ("eeg.eeg", unfetch, 66, "datalad get"),
        ("eeg.vhdr", unfetch, 66, "datalad get"),
        ("eeg.vhdr", lambda path: edit(path, "Channels=11", "Channels=999999999"), 65, "limit"),
        ("eeg.json", cut, 65, "Invalid JSON"),
        ("bold.nii.gz", cut, 65, "truncated"),
        ("bold.nii.gz", write_head, 65, "4-D"),
        ("bold.nii.gz", unfetch, 66, "datalad get"),
    ],
)
def test_faults_in_files(tmp_path, capsys, tail, damage, expected, cause):
    root = add_run(tmp_path / "raw")
    is_eeg = tail.startswith("eeg")
    path = place(root, STEM, "eeg" if is_eeg else "func", tail)
    damage(path)
    steps = ("--steps", "eeg" if is_eeg else "motion")
    code, text = command(capsys, root, tmp_path / "out", "--skip-bids-validation", *steps)
    (message,) = [line for line in text.splitlines() if line.startswith("error:")]
    assert code == expected and path.name in message and cause in message


@pytest.mark.parametrize(("damage", "expected"), [(cut, 16), (unfetch, 66)])
def test_faults_with_validation(tmp_path, capsys, damage, expected):
    root = add_run(tmp_path / "raw")
    damage(place(root, STEM, "eeg", "eeg.json" if damage is cut else "eeg.eeg"))
    code, text = command(capsys, root, tmp_path / "out", "--steps", "eeg")
    assert code == expected and f"{STEM}_eeg." in text


def test_output_folders_that_cannot_be_used(tmp_path, capsys):
    root = add_run(tmp_path / "raw")
    other = shutil.copytree(root, tmp_path / "other")
    for out in (root, other, put(tmp_path / "file", "") / "out"):
        code, text = command(capsys, root, out, *QUICK)
        assert code == 73 and str(out) in text


def test_a_full_disk(tmp_path, capsys, monkeypatch):
    root, out, real = add_run(tmp_path / "raw"), tmp_path / "out", Path.open

    def full(path, mode="r", *args, **kwargs):
        if path.name.endswith("clean_eeg.eeg") and "w" in mode:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(path, mode, *args, **kwargs)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", full)
        code, text = command(capsys, root, out, *QUICK)
    assert code == 74 and "full" in text and not list(out.rglob("*.vhdr"))
    assert command(capsys, root, out, *QUICK)[0] == 0 and list(out.rglob("*.vhdr"))


def test_an_untidy_read_only_dataset_is_cleaned_and_left_alone(tmp_path, capsys):
    def spoil(data):
        data[0] = 0
        data[1] = np.clip(data[1] * 50, -3000, 3000)
        data[2] = np.nan
        data[4:, 14 * SFREQ : 14 * SFREQ + 100] = np.nan

    root, out = tmp_path / "données brutes", tmp_path / "mes résultats"
    add_run(root, change=spoil, markers=[(4, "Comment", "<script>alert(1)</script>")])
    edit(place(root, STEM, "func", "bold.json"), "2.0", "3.0")
    add_run(root, "sub-01_task-broken")
    cut(place(root, "sub-01_task-broken", "eeg", "eeg.eeg"))
    paths = [root, *root.rglob("*")]
    for path in paths:
        path.chmod(0o555)
    before = {path: path.stat().st_mtime_ns for path in paths}
    code, text = command(capsys, root, out, *QUICK)
    assert before == {path: path.stat().st_mtime_ns for path in [root, *root.rglob("*")]}
    assert code == 65 and "task-broken" in text and "header's TR is 2 s" in text

    channels = read_table(place(out, STEM, "eeg", "desc-clean_channels.tsv"))
    assert [row["name"] for row in channels if row["status"] == "bad"] == ["Fp1", "Fp2", "F3"]
    events = read_table(place(out, STEM, "eeg", "desc-clean_events.tsv"))
    assert ("14", "0.2", "BAD_missing") in [tuple(row.values()) for row in events]
    clean = mne.io.read_raw(place(out, STEM, "eeg", "desc-clean_eeg.vhdr"), verbose="error")
    assert np.isfinite(clean.get_data()).all()
    kept = clean.get_data(range(3, 10), reject_by_annotation="omit", verbose="error")
    assert np.abs(kept).max() < 200e-6
    assert "<script>alert" not in (out / "sub-01.html").read_text("utf-8")
