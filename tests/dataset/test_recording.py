import gzip

import mne
import numpy as np
import pytest

from bids_eegfmri.common.errors import BadDataError, MissingInputError, UsageError
from bids_eegfmri.common.events import Event
from bids_eegfmri.common.scans import VolumeMatch
from bids_eegfmri.common.signals import Bundle
from bids_eegfmri.dataset.bundles import read_bundles
from bids_eegfmri.dataset.physio import read_physio_ecg
from bids_eegfmri.dataset.recording import recording_from_raw, unreadable_spans, volts_per_unit
from bids_eegfmri.dataset.roles import find_role
from bids_eegfmri.dataset.triggers import read_triggers
from bids_eegfmri.settings.dataset import ChannelSettings
from tests.dataset.build import (
    NAMES,
    STEM,
    add_bold,
    add_eeg,
    noise,
    only_run,
    opened,
    place,
    put,
    said,
    volume_markers,
)


def beside(root, tail, content):
    return put(place(root, STEM, "eeg", tail), content)


def series(recording):
    return {(one.label, one.origin): one.onsets_s.tolist() for one in recording.markers}


@pytest.mark.parametrize(
    ("role", "channels"),
    [
        ("ecg", ["ECG:EEG", "ekg:MISC", "ECG1:EOG", "POL ECG:", "EKG-L:", "X1:ecg"]),
        ("loop", ["CWL1:MISC", "CW1:EEG", "cwl_4:REF", "Loop 2:"]),
        ("eog", ["EOG:EEG", "VEOGb:", "IO:EEG", "Fp1:VEOG"]),
        ("emg", ["EMG2:EEG", "Chin:"]),
        ("stim", ["Status:", "STI 014:MISC", "Trigger:EEG", "DC3:TRIG"]),
        ("misc", ["GSR_MR_100:EEG", "Resp:", "music:stimuli", "ft_x:reponse", "X1:MISC"]),
        ("eeg", ["Fp1:EEG", "Cz:MISC", "E17:", "EEG T3-REF:n/a", "Iz:eeg", "FCC3h:MISC"]),
    ],
)
def test_roles(role, channels):
    assert {find_role(*channel.split(":")) for channel in channels} == {role}


def test_an_ordinary_run_has_no_warning(tmp_path):
    add_eeg(tmp_path, markers=volume_markers(4))
    add_bold(tmp_path)
    recording = opened(tmp_path)
    np.testing.assert_array_equal(recording.source.read(0, 2000), noise())
    assert series(recording) == {("Response/R128", "annotations"): [1, 3, 5, 7]}
    assert not unreadable_spans(recording) and recording.line_frequency_hz == 50
    assert {notice.level for notice in recording.record.notices} == {"info"}


def test_the_header_wins_over_the_sidecars(tmp_path):
    units = {"Fp1": "mV", "Fp2": "μV", "O2": "µS"}
    add_eeg(tmp_path, units=units, sidecar={"SamplingFrequency": 5000, "RecordingDuration": 99})
    rows = [(name.upper(), "EEG", "uV", "bad" if name == "C3" else "good") for name in NAMES[:-1]]
    beside(tmp_path, "channels.tsv", [("name", "type", "units", "status"), *rows[::-1]])
    recording = opened(tmp_path)
    assert recording.source.sfreq == 100 and list(recording.channels.bad) == ["C3"]
    assert recording.channels.roles[-2:] == ("misc", "ecg")
    scales = [[1000], [1], [1]]
    np.testing.assert_allclose(
        recording.source.read(0, 9, [0, 1, 5]), noise()[[0, 1, 5], :9] * scales
    )
    for words in ("5000 Hz", "99 s", "Only in the header: ECG", "Fp1 (uV, not mV)"):
        assert words in said(recording.record.notices)


def test_channel_overrides(tmp_path):
    add_eeg(tmp_path)
    roles = opened(tmp_path, ecg_channel=("o2",), loop_channels=("O1",)).channels.roles
    assert roles[-3:] == ("loop", "ecg", "misc")
    with pytest.raises(UsageError, match="no channel 'EKG'.*ECG"):
        opened(tmp_path, ecg_channel=("EKG",))


def test_an_implausible_unit_is_severe(tmp_path):
    add_eeg(tmp_path, data=noise() * 1e-6)
    assert "unit is probably wrong" in said(opened(tmp_path).record.notices, "severe")


def test_truncated_and_missing_data(tmp_path):
    data = add_eeg(tmp_path, markers=volume_markers(5)).with_suffix(".eeg")
    for size in (28 * 1000 - 3, 28 * 500, 0):
        put(data, data.read_bytes()[:size])
        with pytest.raises(BadDataError, match=r"eeg\.eeg: The file is (truncated|empty)"):
            opened(tmp_path)
    data.unlink()
    with pytest.raises(MissingInputError, match=r"eeg\.eeg"):
        opened(tmp_path)


def test_samples_that_are_not_numbers_and_pauses(tmp_path):
    data = noise() + 5000
    data[0, 200:230] = np.nan
    data[1, 225:240] = np.inf
    data[2] = np.nan
    data[6, 700:705] = np.nan
    add_eeg(tmp_path, data=data, markers=[(6, "New Segment", "")])
    recording = opened(tmp_path)
    parts = np.hstack([recording.source.read(0, 210), recording.source.read(210, 220)])
    assert unreadable_spans(recording) == [Event(2, 0.4, "BAD_missing"), Event(5.5, 1, "BAD_pause")]
    whole = recording.source.read(0, 1000)
    np.testing.assert_array_equal(parts, whole[:, :220])
    assert np.isfinite(whole).all() and abs(whole[0, 205] - 5000) < 10
    assert list(recording.channels.bad) == ["C3"] and recording.breaks_s == [6]
    assert "Fp1, Fp2, ECG" in said(recording.record.notices)


def test_markers_come_from_every_place(tmp_path):
    data = noise(8)
    data[7] = 0
    data[7, [100, 101, 300, 301, 400, 500]] = [128, 128, 131, 131, 3, 128]
    sync = [(time, "SyncStatus", "Sync On") for time in (0, 2, 4)]
    add_eeg(tmp_path, data=data, names=(*NAMES, "Trigger"), markers=sync)
    rows = [(f"{time},5", "n/a", "Scanner", "Scan Start", time) for time in (1, 3, 5)]
    beside(tmp_path, "events.tsv", [("Onset", "duration", "trial_type", "value", "Scan"), *rows])
    found = series(opened(tmp_path))
    assert found["bit 7", "channel Trigger"] == [1, 3, 5]
    assert found["128", "channel Trigger"] == [1, 5]
    assert found["Scan Start", "events.tsv column value"] == [1.5, 3.5, 5.5]
    assert found["Scan", "events.tsv column Scan"] == [1.5, 3.5, 5.5]
    assert not any("Sync" in label for label, _ in found)


@pytest.mark.parametrize(
    ("rest", "pulse", "jitter", "biosemi"),
    [
        (0, 5, 0.02, False),
        (5, 0, 0.02, False),
        (255, 254, 0, False),
        (-(2**20), 1 - 2**20, 0, True),
    ],
)
def test_trigger_lines(rest, pulse, jitter, biosemi):
    values = rest + np.random.default_rng(0).normal(0, jitter, 4000).astype(np.float32)
    for start in (500, 2500):
        values[start : start + 5] += pulse - rest
    if biosemi:
        values[1000:] += 2**16
    events, _ = read_triggers(values, 1000, "TTL", biosemi=biosemi)
    assert [event.onset_s for event in events] == [0.5, 2.5]
    assert read_triggers(noise()[0], 1000, "TTL") == ([], [])


def test_events_in_both_places_count_once(tmp_path):
    others = [(2, "Stimulus", "S  1"), (4, "Stimulus", "S  1"), (3, "Comment", "spike")]
    add_eeg(tmp_path, markers=volume_markers(2) + others)
    rows = [(1, 0, "R128"), (2, 1, "left"), (3, 0, "R128"), (4, 1, "right"), (5, 0, "late")]
    beside(tmp_path, "events.tsv", [("onset", "duration", "trial_type"), *rows])
    labels = [event.label for event in opened(tmp_path).events]
    assert labels == ["R128", "left", "R128", "Comment/spike", "right", "late"]


@pytest.mark.parametrize("onset", ["00:01:02", "1,234"])
def test_doubtful_onsets_are_refused(tmp_path, onset):
    add_eeg(tmp_path)
    beside(tmp_path, "events.tsv", f"onset\tduration\n1.5\t0\n{onset}\t0\n")
    with pytest.raises(BadDataError, match=f"'{onset}' is (not a number|ambiguous)"):
        opened(tmp_path)


def test_positions_by_name_and_from_a_table_in_any_frame(tmp_path):
    names = ("FP1", "EEG Fp2-REF", "T3", "T8", "Cz", "O1", "O2", "ECG")
    add_eeg(tmp_path, names=names)
    standard = opened(tmp_path).channels.positions_m
    assert standard[2, 0] < -0.06 and standard[0, 1] > 0.08 and standard[4, 2] > 0.1
    assert np.isnan(standard[7]).all()
    own = standard[:7] + np.random.default_rng(0).normal(0, 0.002, (7, 3))
    rows = [(name, y * 1e3, -x * 1e3, z * 1e3) for name, (x, y, z) in zip(names, own, strict=False)]
    put(place(tmp_path, "sub-01_space-x", "eeg", "electrodes.tsv"), [("name", *"xyz"), *rows])
    recording = opened(tmp_path)
    assert recording.record.metrics["positions_from"] == "sub-01_space-x_electrodes.tsv"
    np.testing.assert_allclose(recording.channels.positions_m[:7], own, atol=0.004)


@pytest.mark.parametrize(("count", "montage"), [(128, "GSN-HydroCel-129"), (20, None)])
def test_numbered_channels(tmp_path, count, montage):
    add_eeg(tmp_path, names=[f"E{number + 1}" for number in range(count)])
    assert opened(tmp_path).record.metrics["positions_from"] == montage


BUNDLES = [
    ("name", "bundle", "direction", "position"),
    ("o1", "L", "Longitudinal", 10),
    ("C3", "T", "transverse", 1),
    ("Fp1", "L", "longitudinal", 2),
    ("ECG", "n/a", "n/a", "n/a"),
]


def test_bundles(tmp_path):
    add_eeg(tmp_path)
    put(tmp_path / "bundles.tsv", BUNDLES)
    assert opened(tmp_path).channels.bundles == (
        Bundle("L", "longitudinal", ("Fp1", "O1")),
        Bundle("T", "transverse", ("C3",)),
    )


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (("Oz", "L", "longitudinal", 3), "no channel"),
        (("C3", "L", "longitudinal", 3), "twice"),
        (("C4", "L", "transverse", 3), "direction"),
        (("C4", "L", "longitudinal", 2), "position"),
    ],
)
def test_bad_bundles(tmp_path, row, cause):
    with pytest.raises(BadDataError, match=cause):
        read_bundles(put(tmp_path / "b.tsv", [*BUNDLES, row]), NAMES)


@pytest.mark.parametrize(("datatype", "peak_s"), [("eeg", 2.5), ("func", 3.7)])
def test_physio_ecg_is_put_on_the_eeg_clock(tmp_path, datatype, peak_s):
    add_eeg(tmp_path)
    add_bold(tmp_path)
    lines = [f"{'n/a' if row == 9 else 0}\t{int(row == 600)}\n" for row in range(1500)]
    stem = f"{STEM}_recording-heart"
    table = put(
        place(tmp_path, stem, datatype, "physio.tsv.gz"), gzip.compress("".join(lines).encode())
    )
    sidecar = {"SamplingFrequency": 200, "StartTime": -0.5, "Columns": ["cardiac", "ECG"]}
    put(tmp_path / "physio.json", sidecar)
    run, recording = only_run(tmp_path), opened(tmp_path)
    matches = [VolumeMatch(STEM, np.array([1.2, 3.2, 5.2, np.nan]))]
    ecg = recording.physio_ecg or read_physio_ecg(run, 10, recording.record, matches)
    assert (ecg.duration_s, ecg.data.argmax() / ecg.sfreq) == (10, peak_s)
    assert table in run.files


def test_a_cropped_raw():
    kinds = ["eeg"] * 6 + ["misc", "stim"]
    data = np.vstack([noise() * 1e-6, np.arange(1000) % 200 == 150])
    raw = mne.io.RawArray(data, mne.create_info([*NAMES, "STI"], 100, kinds), 70, verbose="error")
    raw.set_annotations(mne.Annotations([4, 6], 0, ["R128", "EDGE boundary"])).crop(1)
    raw.info["bads"] = ["C3"]
    recording = recording_from_raw(raw, ChannelSettings())
    assert series(recording)["R128", "annotations"] == [pytest.approx(3)]
    assert series(recording)["1", "channel STI"][:2] == [0.5, 2.5]
    assert recording.breaks_s == [pytest.approx(5)] and list(recording.channels.bad) == ["C3"]
    assert recording.channels.roles[-2:] == ("ecg", "stim")
    values = recording.source.read(0, 900)
    np.testing.assert_allclose(values[:7], noise()[:, 100:], rtol=1e-6)
    np.testing.assert_allclose(values * volts_per_unit(raw)[:, None], raw.get_data(), rtol=1e-6)
