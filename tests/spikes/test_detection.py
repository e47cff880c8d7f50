import numpy as np
import pytest

from bids_eegfmri.common.events import Event, Spike
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.spikes.detection import detect_spikes
from tests.heartbeat import model

RATE, LENGTH = 250, 90
LEFT, RIGHT = model.field([-0.9, 0.3, 0.2], 0.5), model.field([0.7, -0.5, 0.5], 0.5)


def train(times_s, size_uv=110, width_s=0.012):
    def spike(t, i):
        wave = -model.bump(t, 0, width_s) + 0.3 * model.bump(t, 3 * width_s, 1.5 * width_s)
        return size_uv * (1 + 0.3 * np.sin(i)) * (wave - 0.4 * model.bump(t, 0.18, 0.06))

    return model.place(spike, times_s, RATE, LENGTH * RATE)


@pytest.fixture(scope="module")
def background():
    """EEG with blinks and what is left of a pulse artifact, and the heartbeats."""
    rng = np.random.default_rng(0)
    r_s, odd = model.heart(rng, LENGTH)
    return model.brain(rng, RATE, LENGTH) + model.artifact(rng, r_s, odd, RATE, LENGTH, 8)[0], r_s


TIMES_S = np.arange(3, 88, 6.0) + np.random.default_rng(1).uniform(-1, 1, 15)


def detect(eeg, marked=(), **options):
    record = StepRecord("spikes", "")
    return detect_spikes(model.recording(eeg, RATE), marked, record, **options), record


def onsets(spikes, name=None):
    return [spike.onset_s for spike in spikes if name in (None, spike.trial_type)]


@pytest.mark.parametrize("width_s", [0.008, 0.028])
def test_generic(background, width_s):
    found, _ = detect(background[0] + np.outer(LEFT, train(TIMES_S, width_s=width_s)))
    assert onsets(found) == pytest.approx(TIMES_S, abs=0.015)
    assert {(spike.trial_type, spike.source) for spike in found} == {("spike", "detected")}


def test_two_foci_become_two_types(background):
    eeg = background[0] + np.outer(LEFT, train(TIMES_S)) + np.outer(RIGHT, train(TIMES_S[:9] + 2))
    found, _ = detect(eeg)
    left, right = dict.fromkeys(spike.trial_type for spike in found)
    assert onsets(found, left) == pytest.approx(TIMES_S, abs=0.015)
    assert onsets(found, right) == pytest.approx(TIMES_S[:9] + 2, abs=0.015)


@pytest.mark.parametrize("n_marks", [1, 5])
def test_loose_marks_find_their_own_kind_only(background, n_marks):
    eeg = background[0] + np.outer(LEFT, train(TIMES_S)) + np.outer(RIGHT, train(TIMES_S + 2))
    clicks_s = TIMES_S[:n_marks] + [0.01, -0.06, 0.05, -0.03, 0.02][:n_marks]
    found, _ = detect(eeg, [Spike(time, 0, "left", "marked") for time in clicks_s])
    assert onsets(found, "left") == pytest.approx(TIMES_S[n_marks:], abs=0.025)


def test_nothing_is_detected_in_bad_spans(background):
    eeg = background[0] + np.outer(LEFT, train(TIMES_S))
    found, _ = detect(eeg, bad_spans=[Event(0, 30, "BAD_motion")])
    assert onsets(found) == pytest.approx(TIMES_S[TIMES_S > 30], abs=0.015)


@pytest.mark.parametrize("kind", ["nothing", "pops", "heartbeat", "stimulus", "muscle"])
def test_what_is_not_a_spike(background, kind):
    eeg, r_s = background[0].copy(), background[1]
    if kind == "pops":
        eeg[5] += train(TIMES_S, 200)
    elif kind == "heartbeat":
        eeg += np.outer(LEFT, train(r_s[::3] + 0.25))
    elif kind == "stimulus":
        eeg += np.outer(RIGHT, train(TIMES_S + 0.1))
    elif kind == "muscle":
        bursts = model.place(lambda t, _: model.bump(t, 0.3, 0.15), TIMES_S, RATE, LENGTH * RATE)
        eeg += np.outer(LEFT, 80 * bursts * np.random.default_rng(2).normal(size=len(bursts)))
    others_s = {"the heartbeat": r_s} | ({"the stimulus": TIMES_S} if kind == "stimulus" else {})
    assert detect(eeg, others_s=others_s)[0] == []


def test_marks_on_nothing_are_called_out(background):
    found, record = detect(background[0], [Spike(time, 0, "spike", "marked") for time in TIMES_S])
    assert len(found) <= 1
    assert "of its own 15 marks" in record.notices[0].text


@pytest.mark.parametrize("eeg", [np.zeros((4, 5000)), np.ones((4, 100))])
def test_too_little_eeg(eeg):
    found, record = detect(eeg)
    assert found == []
    assert "too little" in record.notices[0].text


def test_real_eeg_of_a_healthy_person(real_data):
    import mne

    raw = mne.io.read_raw_eeglab(real_data / "clean/eeglab_data.set", verbose="error")
    raw.drop_channels(["EOG1", "EOG2"])
    signal = model.recording(raw.get_data() * 1e6, 128, names=raw.ch_names)
    assert len(detect_spikes(signal, [], StepRecord("spikes", ""))) <= signal.duration_s / 60
