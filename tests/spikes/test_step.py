"""The round trip: the cleaned file is marked in another program, and the marks come back."""

import json
import shutil
from datetime import UTC, datetime

import mne
import numpy as np
import pybv
import pytest

from bids_eegfmri.common.errors import BadDataError, MissingInputError
from bids_eegfmri.common.signals import Signal
from bids_eegfmri.dataset.eeg_outputs import write_clean_eeg
from bids_eegfmri.dataset.plan import plan_dataset
from bids_eegfmri.dataset.recording import open_recording
from bids_eegfmri.dataset.spike_marks import mark_files
from bids_eegfmri.dataset.tables import read_table
from bids_eegfmri.dataset.writing import prepare_output
from bids_eegfmri.settings.dataset import ChannelSettings, SelectionSettings
from bids_eegfmri.settings.spikes import SpikeSettings
from bids_eegfmri.workflows.spike_steps import find_spikes
from tests.heartbeat import model

STEM = "sub-01_task-rest_run-1"
START = datetime(2021, 3, 4, 10, 30, 0, 250000, tzinfo=UTC)
SOURCE = [(3.0, 0, "spike"), (7.5, 0.4, "polyspike"), (11.0, 0, "IED")]
NEW = [(14.2, 0, "spike"), (20.0, 0.2, "sharp wave")]
TRUE_S = [3.0, 9.1, 14.2, 17.3, 24.4, 27.0]


class Study:
    """A 30 s run at 1 kHz, and its cleaned file at 250 Hz."""

    def __init__(self, folder):
        raw, self.out, self.marks = folder / "raw", folder / "out", folder / "marks"
        eeg_dir = raw / "sub-01" / "eeg"
        self.marks.mkdir()
        rng = np.random.default_rng(0)
        tips = model.place(lambda t, _: -150 * model.bump(t, 0, 0.012), TRUE_S, 250, 7500)
        self.eeg = model.brain(rng, 250, 30) + np.outer(model.field([-0.9, 0.3, 0.2], 0.5), tips)
        for stem in (STEM, "sub-01_task-rest_run-10"):
            pybv.write_brainvision(
                data=np.repeat(self.eeg, 4, axis=1) * 1e-6,
                sfreq=1000,
                ch_names=list(model.NAMES),
                fname_base=f"{stem}_eeg",
                folder_out=eeg_dir,
                events=np.column_stack([np.arange(1700, 30000, 2000), np.full(15, 9)]),
                meas_date=START,
            )
        (raw / "dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.10.0"}')
        (raw / "task-rest_eeg.json").write_text(json.dumps({"TaskName": "rest"}))
        (eeg_dir / f"{STEM}_events.tsv").write_text(
            "onset\tduration\ttrial_type\tfinding\tstim_file\n3\t0\tspike\tspike\tn/a\n"
            "7.5\t0.4\tpolyspike\tn/a\tn/a\n11\tn/a\tnote\tIED\tn/a\n"
            "13\t0\tpicture\tno spikes\tspike.png\n"
        )
        runs = plan_dataset(raw, SelectionSettings()).sessions[0].eeg_runs
        self.run = next(run for run in runs if run.stem == STEM)
        prepare_output(self.out, raw)
        self.clean_again(250)
        self.header = self.out / "sub-01" / "eeg" / f"{STEM}_desc-clean_eeg.vhdr"
        self.vmrk = self.header.with_suffix(".vmrk")

    def clean_again(self, sfreq):
        recording = open_recording(self.run, ChannelSettings())
        data = np.repeat(self.eeg, sfreq // 250, axis=1).astype(np.float32)
        self.clean = Signal(data, sfreq, recording.channels)
        write_clean_eeg(self.out, self.run, recording, self.clean, [], {})

    def find(self, clean=None, **options):
        result = find_spikes(
            self.run, SpikeSettings(**options), ChannelSettings(), self.out, clean, []
        )
        self.warnings = " ".join(n.text for n in result.record.notices if n.level != "info")
        self.result = result
        return [(round(s.onset_s, 3), round(s.duration_s, 3), s.trial_type) for s in result.spikes]

    def marked_vmrk(self):
        return self.vmrk.read_text() + "Mk90=Spike,,3551,1,8\nMk91=Comment,sharp wave,5001,50,0\n"


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


def test_spikes_from_any_column_are_written(study):
    assert study.find() == SOURCE
    rows = read_table(study.result.products[0])
    assert [(row["source"], row["score"]) for row in rows] == [("marked", "n/a")] * 3
    assert study.find(spike_events="picture") == [(13, 0, "picture")]
    assert study.find(spike_events="absent") == []
    assert "polyspike" in study.warnings


@pytest.mark.parametrize("with_header", [True, False])
def test_analyzer_export(study, with_header):
    path = study.marks / f"{STEM}_desc-clean_eeg_Edit Markers.vmrk"
    path.write_text(study.marked_vmrk(), encoding="cp1252", newline="\r\n")
    if with_header:
        shutil.copy(study.header, path.with_suffix(".vhdr"))
    assert study.find(spike_marks=study.marks) == SOURCE + NEW
    assert not study.warnings
    assert len(mark_files(study.run, study.marks)) == 1 + with_header


@pytest.mark.parametrize("ending", ["_annot.fif", ".csv", ".txt", "_raw.fif", ".set"])
def test_marked_in_mne(study, ending):
    raw = mne.io.read_raw(study.header, verbose="error")
    raw.annotations.append(*zip(*NEW, strict=True))
    path = study.marks / f"{STEM}{ending}"
    if ending == ".set":
        raw.export(path, verbose="error")
    elif ending == "_raw.fif":
        raw.save(path, verbose="error")
    else:
        raw.annotations.save(path)
    assert study.find(spike_marks=study.marks) == SOURCE + NEW
    assert not study.warnings


@pytest.mark.parametrize(
    ("ending", "text"),
    [
        (".tsv", "onset\tduration\ttrial_type\n14.2\tn/a\tspike\n20\t0.2\tsharp wave\n"),
        (".csv", "\ufeffOnset;Duration;Label\r\n14,2;0;Spike\r\n20;0,2;sharp wave\r\n"),
        (".txt", "number\tlatency\tduration\ttype\n1\t3551\t1\tspike\n2\t5001\t50\tsharp wave\n"),
        (
            ".txt",
            "latency\tduration\ttype\n14.2\t0\tspike\n20.0\t0.2\tsharp wave\n"
            + "".join(f"{t}.7\t0\tS  9\n" for t in range(1, 12, 2)),
        ),
        (
            ".Markers",
            "Sampling rate: 500Hz, SamplingInterval: 2ms\n"
            "Type, Description, Position, Length, Channel\n"
            "Spike, , 7101, 1, T7\nComment, sharp wave, 10001, 100, All\n",
        ),
    ],
)
def test_tables(study, ending, text):
    (study.marks / f"sub-01_task-rest_run-01_marks{ending}").write_text(text)
    (study.marks / "sub-01_task-rest_run-10_marks.tsv").write_text("onset\n5\n")
    assert study.find(spike_marks=study.marks) == SOURCE + NEW
    assert not study.warnings


def test_in_place_edits_add_move_and_delete_and_survive_another_cleaning(study):
    assert study.find(spike_marks=study.out) == SOURCE
    lines = study.marked_vmrk().replace("spike,751,", "spike,761,").splitlines()
    study.vmrk.write_text("\n".join(line for line in lines if "polyspike" not in line))
    expected = [(3.04, 0, "spike"), SOURCE[2], *NEW]
    for _ in range(2):
        assert study.find(spike_marks=study.out) == expected
        assert not study.warnings
    study.clean_again(500)
    assert study.find(spike_marks=study.out) == expected
    assert "cleaned again" in study.warnings


def test_a_spike_marked_in_two_files_counts_once(study):
    (study.marks / f"{STEM}_a.tsv").write_text("onset\n3.02\n14.2\n14.2\n")
    (study.marks / f"{STEM}_b.tsv").write_text("onset\n14.23\n")
    assert [spike[0] for spike in study.find(spike_marks=study.marks)] == [3.02, 7.5, 11, 14.23]


def test_files_without_a_run_or_a_spike_are_named(study):
    (study.marks / "sub-1_task-rest_run-1.tsv").write_text("onset\n5\n")
    assert study.find(spike_marks=study.marks) == SOURCE
    assert "sub-1_task-rest_run-1.tsv" in study.warnings
    assert "no file for this run" in study.warnings
    (study.marks / f"{STEM}.tsv").write_text("onset\ttrial_type\n5\tZacke\n")
    assert study.find(spike_marks=study.marks) == SOURCE
    assert "holds no spike. The event types are Zacke" in study.warnings
    (study.marks / f"{STEM}.tsv").write_text("onset\ttrial_type\n5\tspkie\n6\tspike\n")
    assert len(study.find(spike_marks=study.marks)) == 4
    assert "not taken for spikes: spkie" in study.warnings
    with pytest.raises(MissingInputError):
        mark_files(study.run, study.marks / "absent")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset\n14200\n", "outside the recording"),
        ("latency\ttype\n3,551\tspike\n", "do not look like samples"),
        ("onset\n00:14\n", "not a number"),
        ("time\ttype\n14\tspike\n", "onset"),
        ("latency\tduration\ttype\n900.5\t500\tboundary\n3551\t1\tspike\n", "cut out"),
        ("onset\ttype\n" + "".join(f"{t}.2\tS  9\n" for t in range(1, 20, 2)), "other times"),
    ],
)
def test_marks_on_another_clock_are_refused(study, text, message):
    (study.marks / f"{STEM}.tsv").write_text(text)
    with pytest.raises(BadDataError, match=message):
        study.find(spike_marks=study.marks)


def test_detections_and_band_power_with_their_figures(study):
    options = {"spike_events": "^spike", "detect_spikes": True, "band_power": ("alpha=8-12",)}
    assert [spike[0] for spike in study.find(study.clean, **options)] == pytest.approx(
        TRUE_S, abs=0.02
    )
    assert [spike.source for spike in study.result.spikes] == ["marked"] + ["detected"] * 5
    assert list(study.result.band_power) == ["alpha"]
    assert len(study.result.record.figures) == 2
    assert all(path.is_file() for path in study.result.products)

    shutil.copy(study.result.products[0], study.marks)
    study.find(spike_events="^spike", spike_marks=study.marks)
    assert [spike.source for spike in study.result.spikes] == ["marked"] + ["detected"] * 5
    assert study.find(spike_marks=study.out, **options) == SOURCE[:1]
    assert "add eeg to --steps" in study.warnings
