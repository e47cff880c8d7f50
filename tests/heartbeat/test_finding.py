from dataclasses import replace

import numpy as np
import pytest

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.signals import Channels, Signal
from bids_eegfmri.heartbeat import find_beats
from bids_eegfmri.heartbeat.rhythm import choose
from bids_eegfmri.settings.heartbeat import HeartbeatSettings
from tests.heartbeat import model

RATE, LENGTH = 250, 90
AUTO, ECG, EEG = (HeartbeatSettings(source) for source in ("auto", "ecg", "eeg"))


def person(seed, bpm=65, ectopic=0.0, size_uv=50, sfreq=RATE, length_s=LENGTH, irregular=0.025):
    rng = np.random.default_rng(seed)
    r_s, odd = model.heart(rng, length_s - 0.4, bpm, ectopic, irregular)
    bcg, starts_s = model.artifact(rng, r_s, odd, sfreq, length_s, size_uv)
    ecg = model.ecg(rng, r_s, odd, sfreq, length_s)
    return model.brain(rng, sfreq, length_s) + bcg, ecg, r_s, starts_s


def warnings(beats):
    return " ".join(n.text for n in beats.record.notices if n.level != "info")


def assert_all_found(found_s, true_s, sd_ms, align=True):
    sensitivity, precision, sd = model.score(found_s, true_s, align=align)
    assert (sensitivity, precision) == (1, 1)
    assert sd < sd_ms


def test_beats_follow_the_artifact_and_keep_their_r_peaks():
    eeg, ecg, r_s, starts_s = person(0, ectopic=0.05)
    beats = find_beats(model.recording(eeg, RATE, [ecg]), AUTO)
    assert_all_found(beats.r_peak_s, r_s, 1, align=False)
    # The R peaks alone are 4 ms off the artifact.
    assert_all_found(beats.onsets_s, starts_s, 1.5)
    assert abs(np.median(beats.onsets_s - r_s)) < 0.002
    assert set(beats.source) == {"ecg"}
    assert not warnings(beats)


@pytest.mark.parametrize(
    "case",
    [
        {"bpm": 40},
        {"bpm": 150},
        {"ectopic": 0.1},
        {"size_uv": 10},
        {"irregular": 0.2},
        {"sfreq": 100},
        {"sfreq": 1024, "length_s": 30},
    ],
    ids=str,
)
def test_without_ecg_or_names(case):
    eeg, _, r_s, starts_s = person(1, **case)
    names = [f"x{i}" for i in range(len(eeg))]
    beats = find_beats(model.recording(eeg, case.get("sfreq", RATE), names=names), AUTO)
    assert_all_found(beats.onsets_s, starts_s, 4)
    assert abs(np.median(beats.onsets_s - r_s)) < 0.06
    assert np.isnan(beats.r_peak_s).all()
    assert not warnings(beats)


@pytest.mark.parametrize("failure", ["flat", "noise", "loud"])
def test_a_failing_ecg_is_bridged_at_the_same_phase(failure):
    eeg, ecg, r_s, starts_s = person(2)
    size = {"flat": 0, "noise": 60, "loud": 3000}[failure]
    ecg[50 * RATE : 75 * RATE] = np.random.default_rng(0).normal(0, size, 25 * RATE)
    beats = find_beats(model.recording(eeg, RATE, [ecg]), AUTO)
    assert_all_found(beats.onsets_s, starts_s, 2)
    assert set(np.array(beats.source)[(r_s > 52) & (r_s < 73)]) == {"eeg"}
    assert "found in the EEG" in warnings(beats)


def test_a_weak_early_beat_is_preferred_to_a_weaker_one_on_time():
    times_s = np.array([1, 2, 3, 4, 4.65, 5, 6, 7, 8.0])
    odds = np.array([8, 8, 8, 8, 1, -2.5, 8, 8, 8])
    chosen = choose(times_s, odds, np.arange(1.0, 9), np.where(times_s == 4.65, 3.0, 0))
    assert times_s[chosen].tolist() == [1, 2, 3, 4, 4.65, 6, 7, 8]


def test_a_dead_ecg_is_passed_over():
    eeg, ecg, _, starts_s = person(3)
    signal = model.recording(eeg, RATE, [np.random.default_rng(0).normal(0, 40, len(ecg))])
    beats = find_beats(signal, AUTO)
    assert_all_found(beats.onsets_s, starts_s, 2)
    assert "ECG1 shows no heart rhythm" in warnings(beats)
    assert len(find_beats(signal, ECG).onsets_s) == 0


def test_a_second_lead_fills_the_first_ones_gap():
    eeg, ecg, r_s, _ = person(4)
    first, second = ecg.copy(), -np.roll(ecg, 3)
    first[60 * RATE :], second[: 35 * RATE] = first[60 * RATE], second[35 * RATE]
    beats = find_beats(model.recording(eeg, RATE, [first, second]), ECG)
    assert_all_found(beats.onsets_s, r_s, 1, align=False)


def test_without_an_artifact_the_r_peaks_stay_as_they_are():
    eeg, ecg, r_s, _ = person(5, size_uv=0)
    beats = find_beats(model.recording(eeg, RATE, [ecg]), AUTO)
    assert_all_found(beats.onsets_s, r_s, 0.5, align=False)
    assert np.array_equal(beats.onsets_s, beats.r_peak_s)
    assert np.isnan(beats.bcg_peak_s).all()
    assert not warnings(beats)


@pytest.mark.parametrize("kind", ["brain", "noise", "flat", "spikes", "slices", "volumes"])
def test_no_rhythm_is_invented(kind):
    rng = np.random.default_rng(6)
    eeg = model.brain(rng, RATE, 40)
    times_s = {
        "spikes": np.cumsum(0.3 + rng.exponential(0.7, 40)),
        "slices": np.arange(0, 40, 0.8 / 12),
        "volumes": np.arange(0, 40, 0.8),
    }
    if kind in times_s:
        train = model.place(lambda t, _: model.bump(t, 0, 0.012), times_s[kind], RATE, 40 * RATE)
        eeg += 150 * np.outer(model.XYZ[:, 0], train)
    elif kind != "brain":
        eeg = rng.normal(0, 20 * (kind == "noise"), eeg.shape)
    beats = find_beats(model.recording(eeg, RATE), AUTO, tr_s=0.8)
    assert len(beats.onsets_s) == 0
    assert "No heartbeat was found" in warnings(beats)


def test_movements_and_a_wild_channel_lose_no_beat():
    eeg, _, _, starts_s = person(7)
    rng, t = np.random.default_rng(0), np.arange(eeg.shape[1]) / RATE
    for at in (20, 47, 71):
        eeg += 900 * np.outer(model.XYZ[:, at % 2], model.bump(t, at, 0.4) * np.sin(9 * t))
    eeg[7, 30 * RATE : 55 * RATE] += rng.normal(0, 3000, 25 * RATE)
    assert_all_found(find_beats(model.recording(eeg, RATE), AUTO).onsets_s, starts_s, 4)


@pytest.mark.parametrize(("late_s", "source"), [(0, "physio"), (7.3, "eeg")])
def test_an_ecg_from_another_device_is_used_only_if_it_fits(late_s, source):
    eeg, ecg, _, starts_s = person(8, irregular=0.06)
    trace = np.repeat(np.roll(ecg, round(late_s * RATE)), 2)[None].astype(np.float32)
    physio = Signal(trace, 2 * RATE, Channels(("cardiac",), ("ecg",)))
    beats = find_beats(model.recording(eeg, RATE), AUTO, physio_ecg=physio)
    assert_all_found(beats.onsets_s, starts_s, 2)
    assert set(beats.source) == {source}


def test_a_stretch_without_beats_is_reported():
    eeg, *_ = person(9)
    eeg[:, 60 * RATE :] = person(9, size_uv=0)[0][:, 60 * RATE :]
    beats = find_beats(model.recording(eeg, RATE), EEG)
    assert 58 < beats.onsets_s[-1] < 61
    assert [n.level for n in beats.record.notices] == ["severe"]


def test_asking_for_an_absent_ecg_is_an_error():
    with pytest.raises(BadDataError, match="--ecg-channel"):
        find_beats(model.recording(np.zeros((3, 5000)), RATE), ECG)


@pytest.mark.parametrize("lost", [(), ("F7", "T7", "P7", "C3", "TP9")])
def test_lr_mean(lost):
    eeg, _, r_s, starts_s = person(10)
    signal = model.recording(eeg, RATE)
    signal = replace(signal, channels=replace(signal.channels, bad=dict.fromkeys(lost, "flat")))
    beats = find_beats(signal, HeartbeatSettings("eeg", "lr-mean"))
    assert_all_found(beats.onsets_s, starts_s, 6)
    assert abs(np.median(beats.onsets_s - r_s)) < 0.06
    assert beats.record.method == "lr-mean"
    assert bool(beats.record.metrics["lr_mean"]["left"]) != bool(lost)
    start_s, stop_s = beats.record.metrics["lr_mean"]["extent_s"]
    assert start_s < 0 < 0.2 < stop_s


def test_real_excerpt_has_a_steady_rhythm_without_ecg_or_names(real_data):
    eeg = np.load(real_data / "scanner/gradient_then_bcg.npz")["eeg"]
    intervals = np.diff(find_beats(model.recording(eeg, 500), AUTO).onsets_s)
    assert len(intervals) >= 50
    assert 0.78 < intervals.min() < intervals.max() < 1.15


def test_real_eeg_from_outside_the_scanner_has_no_heartbeat(real_data):
    import mne

    raw = mne.io.read_raw_eeglab(real_data / "clean/eeglab_data.set", verbose="error")
    assert len(find_beats(model.recording(raw.get_data() * 1e6, 128), AUTO).onsets_s) == 0
