import errno
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from types import SimpleNamespace

import mne
import mne_bids
import numpy as np
import pytest

from bids_eegfmri.common.errors import CannotCreateError, InputOutputError
from bids_eegfmri.common.events import Event, Spike
from bids_eegfmri.common.signals import Signal
from bids_eegfmri.dataset import eeg_outputs, writing
from bids_eegfmri.dataset.tables import read_json, read_table
from bids_eegfmri.dataset.validation import run_validator
from tests.dataset.build import (
    NAMES,
    STEM,
    add_bold,
    add_eeg,
    edit,
    noise,
    only_run,
    opened,
    place,
    put,
    said,
    volume_markers,
)

HOSTILE = "<b>a, b</b> ; Mk9=$(x) é"
SPANS = (Event(4, 1, "BAD_motion"),)
CHANNELS = (*NAMES, "GSR", r"CW\11")


@pytest.fixture
def written(tmp_path):
    raw, out = tmp_path / "raw", tmp_path / "out"
    add_eeg(raw, names=CHANNELS, units={"GSR": "µS", "ECG": "mV"}, markers=volume_markers(4))
    add_bold(raw)
    rows = [
        ("onset", "duration", "trial_type", "sample", "Hand"),
        (-3, 1, "early", "n/a", "n/a"),
        (2.5, 0.5, HOSTILE, 250, "left"),
        (3, 0, "Response/R128", 300, "n/a"),
    ]
    put(place(raw, STEM, "eeg", "events.tsv"), rows)
    about = {"Hand": {"Description": "Side"}, "trial_type": {"Levels": {"early": "Too soon"}}}
    put(raw / "task-rest_events.json", about)
    run, recording = only_run(raw), opened(raw)
    channels = replace(recording.channels, bad={"C3": "flat"})
    signal = Signal(recording.source.read(0, 1000)[:, ::2], 50.0, channels)
    writing.prepare_output(out, raw)

    def write(spans=SPANS):
        filters = {"Highpass": {"CutoffHz": 0.1}}
        return eeg_outputs.write_clean_eeg(out, run, recording, signal, spans, filters)

    paths = {path.name.split("clean_")[1]: path for path in write()}
    return SimpleNamespace(out=out, run=run, recording=recording, paths=paths, write=write)


def test_mne_bids_reads_the_cleaned_eeg(written):
    path = mne_bids.get_bids_path_from_fname(written.paths["eeg.vhdr"])
    raw = mne_bids.read_raw_bids(path, verbose="error")
    source = mne.io.read_raw(written.run.path, verbose="error")
    assert raw.ch_names == source.ch_names and raw.info["bads"] == ["C3"]
    np.testing.assert_allclose(raw.get_data(), source.get_data()[:, ::2], rtol=1e-6)
    assert raw.get_channel_types()[-3:] == ["ecg", "misc", "misc"]
    assert raw.info["meas_date"] == datetime(2020, 1, 2, 3, 4, 5, tzinfo=UTC)
    assert {HOSTILE, "BAD_motion", "Response/R128"} <= set(raw.annotations.description)
    units = [row["units"] for row in read_table(written.paths["channels.tsv"])]
    assert units[-3:] == ["µV", "µS", "µV"]


def test_markers_survive_and_bad_spans_are_skipped_by_mne(written):
    raw = mne.io.read_raw(written.paths["eeg.vhdr"], verbose="error")
    assert raw.annotations.onset.tolist() == [1, 2.5, 3, 4, 5, 7]
    assert raw.annotations.description[:2].tolist() == ["Response/R128", f"Comment/{HOSTILE}"]
    assert raw.get_data(reject_by_annotation="omit", verbose="error").shape[1] == 450


def test_events_keep_all_their_columns(written):
    rows = read_table(written.paths["events.tsv"], keep_case=True)
    assert [row["onset"] for row in rows] == ["-3", "1", "2.5", "3", "4", "5", "7"]
    assert list(rows[2].values()) == ["2.5", "0.5", HOSTILE, "125", "left", "250"]
    assert read_json(written.paths["events.json"])["Hand"] == {"Description": "Side"}


def test_edited_marks_are_kept_when_outputs_are_rewritten(written):
    folder = written.paths["eeg.vmrk"].parent
    written.write(spans=())
    assert not list(folder.glob("*edited*"))
    edits = {}
    for name in ("eeg.vmrk", "events.tsv"):
        edit(written.paths[name], "R128", "spike")
        edits[written.paths[name].suffix] = written.paths[name].read_bytes()
    written.write()
    written.write()
    assert {path.suffix: path.read_bytes() for path in folder.glob("*edited*")} == edits
    assert "kept as" in said(written.recording.record.notices)


def test_the_derivatives_are_valid_bids(written):
    times = np.array([1.0, 3.0])
    timing = SimpleNamespace(onsets_s=times, durations_s=[2, 2], volume=[-1, 0], source=["a", "a"])
    beats = SimpleNamespace(
        onsets_s=times, source=["a", "a"], r_peak_s=[1, np.nan], bcg_peak_s=times
    )
    volumes, _ = eeg_outputs.write_volumes(written.out, written.run, timing)
    eeg_outputs.write_beats(written.out, written.run, beats)
    eeg_outputs.write_spikes(written.out, written.run, [Spike(1, 0, HOSTILE, "marked")])
    edit(written.paths["eeg.vmrk"], "R128", "spike")
    written.write()
    assert [row["volume"] for row in read_table(volumes)] == ["n/a", "0"]
    assert run_validator(written.out)[0] == []


@pytest.mark.parametrize(
    ("description", "cause"),
    [
        ({"Name": "x"}, "raw BIDS dataset"),
        ({"DatasetType": "derivative", "GeneratedBy": [{"Name": "fMRIPrep"}]}, "fMRIPrep"),
        (
            {
                "DatasetType": "derivative",
                "GeneratedBy": [{"Name": "bids-eegfmri"}],
                "OutputFormatVersion": writing.FORMAT_VERSION + 1,
            },
            "Upgrade",
        ),
    ],
)
def test_foreign_output_folders_are_refused_untouched(tmp_path, description, cause):
    path = put(tmp_path / "out/dataset_description.json", description)
    with pytest.raises(CannotCreateError, match=cause):
        writing.prepare_output(path.parent, tmp_path / "raw")
    assert list(path.parent.iterdir()) == [path] and read_json(path) == description


def test_the_input_and_impossible_places_are_refused(tmp_path):
    raw = tmp_path / "raw"
    add_eeg(raw)
    add_eeg(tmp_path / "other").parents[2].joinpath("dataset_description.json").unlink()
    (tmp_path / "link").symlink_to(raw)
    blocked = put(tmp_path / "file", "") / "out"
    for out in (raw, raw / "sub-01/x", tmp_path / "link", tmp_path / "other", blocked):
        with pytest.raises(CannotCreateError):
            writing.prepare_output(out, raw)
    writing.prepare_output(raw / "derivatives/clean", raw)


def test_many_writers_prepare_one_folder_and_additions_stay(tmp_path):
    out = tmp_path / "out"
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: writing.prepare_output(out, tmp_path / "raw"), range(32)))
    assert {path.name for path in out.iterdir()} == {
        ".bidsignore",
        "README",
        "dataset_description.json",
    }
    edit(out / "dataset_description.json", '"BIDSVersion"', '"License": "CC0", "BIDSVersion"')
    edit(out / ".bidsignore", "logs\n", "logs\nnotes\n")
    put(tmp_path / "raw/dataset_description.json", {"HEDVersion": "8.3.0"})
    writing.prepare_output(out, tmp_path / "raw")
    assert read_json(out / "dataset_description.json")["HEDVersion"] == "8.3.0"
    assert read_json(out / "dataset_description.json")["License"] == "CC0"
    assert (out / ".bidsignore").read_text().count("notes") == 1


def test_a_full_disk_leaves_the_old_file(tmp_path):
    path = put(tmp_path / "x.nii.gz", "old")
    with pytest.raises(InputOutputError, match="x.nii.gz.*full"), writing.atomic(path) as temporary:
        assert temporary.name.endswith(".nii.gz")
        temporary.write_text("ne")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_folder_without_write_permission(tmp_path):
    with pytest.raises(CannotCreateError, match="Permission"), writing.atomic(tmp_path / "x"):
        raise OSError(errno.EACCES, "Permission denied")


def test_json_is_strict(tmp_path):
    path = writing.write_json(tmp_path / "x.json", {"a": noise(1, 2) * np.nan, "b": np.int8(1)})
    assert json.loads(path.read_text()) == {"a": [[None, None]], "b": 1}
