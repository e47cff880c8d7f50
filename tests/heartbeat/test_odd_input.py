"""Whatever the signal, the answer is well formed, and nothing raises or divides by zero."""

import numpy as np
import pytest

from bids_eegfmri.common.events import Spike
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.heartbeat import characterise, find_beats
from bids_eegfmri.settings.heartbeat import HeartbeatSettings
from bids_eegfmri.spikes.detection import detect_spikes
from tests.heartbeat import model


def odd_recording(seed):
    rng = np.random.default_rng(seed)
    sfreq, length_s = rng.choice([100, 128, 250, 333.3]), rng.choice([0.3, 2.5, 5, 11, 16, 25])
    n = round(sfreq * length_s)
    t = np.arange(n) / sfreq

    def trace():
        gaps_s = rng.choice([0.2, 0.5, 1, 2.5, 6]) * rng.lognormal(
            0, rng.choice([0, 0.05, 0.6]), 150
        )
        pulses = model.place(lambda t, _: 500 * model.bump(t, 0, 0.015), gaps_s.cumsum(), sfreq, n)
        kinds = [
            0 * t,
            pulses,
            pulses,
            90 * np.sin(rng.uniform(3, 60) * t),
            1e5 * (t > length_s / 2),
        ]
        wave = kinds[rng.integers(len(kinds))] + rng.choice([0, 1, 40]) * rng.normal(size=n)
        return wave * (t < length_s * rng.choice([0.2, 0.6, 1, 1]))

    n_channels = rng.choice([1, 2, 24])
    common = trace()
    eeg = rng.normal(size=(n_channels, 2)) @ [common, trace()]
    return model.recording(eeg, float(sfreq), [common, trace()][rng.integers(3) :])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(40))
def test_odd_recordings(seed):
    signal = odd_recording(seed)
    beats = find_beats(signal, HeartbeatSettings("auto", ("auto", "lr-mean")[seed % 2]))
    assert np.all(np.diff(beats.onsets_s, prepend=-1e-9, append=signal.duration_s) > 0)
    assert len(beats.source) == len(beats.r_peak_s) == len(beats.onsets_s)
    if profile := characterise(signal, beats):
        assert np.isfinite(profile.mean_beat_uv).all()
    marks = [Spike(time, 0, "spike", "marked") for time in (0, 1, signal.duration_s - 0.01)]
    for spike in detect_spikes(signal, marks[: seed % 4], StepRecord("spikes", "")):
        assert 0 <= spike.onset_s < signal.duration_s
