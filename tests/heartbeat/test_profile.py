import json

import numpy as np
import pytest

from bids_eegfmri.common.events import Event
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.signals import Channels
from bids_eegfmri.heartbeat import Beats, characterise, find_beats
from bids_eegfmri.heartbeat.group import summarise
from bids_eegfmri.heartbeat.lr_mean import correct_intervals, side_channels
from bids_eegfmri.heartbeat.sites import directions
from bids_eegfmri.settings.heartbeat import HeartbeatSettings
from bids_eegfmri.workflows.group_bcg import group_bcg
from tests.heartbeat import model

RATE = 250
EGI = tuple(f"E{number}" for number in range(1, 129))


def cap(names):
    return Channels(tuple(names), ("eeg",) * len(names))


def two_peaks(names, r_s, delays_s, duration_s, xyz=None):
    """A left-right map at the delay, and a smaller front-back one 120 ms later."""
    xyz = directions(cap(names), list(range(len(names)))) if xyz is None else xyz
    maps = np.column_stack([200 * xyz[:, 0], 100 * xyz[:, 1]])

    def beat(t, _):
        return np.array([model.bump(t, 0, 0.025), model.bump(t, 0.12, 0.025)])

    waves = model.place(beat, r_s + delays_s, RATE, duration_s * RATE)
    return maps @ (waves - waves.mean(axis=1, keepdims=True)) + 1000


def profile_of(names, rr_s, delay_s, xyz=None):
    r_s = np.cumsum(rr_s + 0.02 * np.sin(np.arange(12)))
    signal = model.recording(two_peaks(names, r_s, delay_s, 16, xyz), RATE, names=names)
    beats = Beats(r_s, ["ecg"] * 12, r_s, r_s + delay_s, StepRecord("heartbeats", "ecg"))
    return json.loads(json.dumps(characterise(signal, beats).record.metrics, allow_nan=False))


def test_delay_its_outliers_and_maps():
    rng = np.random.default_rng(0)
    r_s, odd = model.heart(rng, 59)
    delays_s = 0.23 + 0.1 * (np.diff(r_s, prepend=r_s[0] - 0.92) - 0.92)
    delays_s[20] += 0.04
    eeg = two_peaks(model.NAMES, r_s, delays_s, 60) + 0.3 * model.brain(rng, RATE, 60)
    eeg[:, 40 * RATE : 41 * RATE] += rng.normal(0, 5000, (len(eeg), RATE))
    signal = model.recording(eeg, RATE, [model.ecg(rng, r_s, odd, RATE, 60)])
    beats = find_beats(signal, HeartbeatSettings())
    profile = characterise(signal, beats, [Event(10, 5, "BAD_motion")])
    metrics = profile.record.metrics
    assert metrics["delay_ms"] == pytest.approx(1000 * delays_s.mean(), abs=3)
    assert metrics["delay_rr_r"] > 0.9
    assert not profile.inliers[20]
    assert metrics["n_beats_averaged"] <= len(r_s) - 6
    for at_s, axis in ((0.23, 0), (0.35, 1)):
        peak = np.abs(profile.peak_times_s - at_s).argmin()
        assert profile.peak_times_s[peak] == pytest.approx(at_s, abs=0.01)
        assert np.corrcoef(profile.peak_maps_uv[peak], model.XYZ[:, axis])[0, 1] > 0.8
    assert metrics["two_components_explained"] > 0.99


def test_no_beats_no_profile():
    signal = model.recording(np.zeros((4, 500)), RATE)
    assert characterise(signal, find_beats(signal, HeartbeatSettings())) is None


def test_group_with_mixed_caps():
    caps = [model.NAMES, EGI, model.NAMES[2:], [f"x{i}" for i in range(24)]]
    profiles = {
        f"sub-{i}": profile_of(names, 0.8 + 0.1 * i, 0.2 + 0.02 * i, model.XYZ if i == 3 else None)
        for i, names in enumerate(caps)
    }
    group = summarise(profiles)
    assert group.record.metrics["delay_rr_r"] > 0.99
    maps = group.maps
    assert maps.people == ("sub-0", "sub-1", "sub-2")
    assert any("sub-3" in notice.text for notice in group.record.notices)
    strongest = np.linalg.norm(maps.mean_maps, axis=1).argmax()
    assert maps.latencies_s[:, strongest] == pytest.approx([0.2, 0.22, 0.24], abs=0.011)
    assert maps.correlations[:, strongest].min() > 0.98
    assert abs(np.corrcoef(maps.components[0], maps.directions[:, 0])[0, 1]) > 0.95


def test_unplaced_channels_are_matched_by_name():
    names = [f"x{i}" for i in range(24)]
    group = summarise(
        {
            "a": profile_of(names, 0.9, 0.2, model.XYZ),
            "b": profile_of(names[:0:-1], 0.9, 0.2, model.XYZ[:0:-1]),
        }
    )
    assert group.record.metrics["n_sites"] == 23
    assert group.record.metrics["map_correlation"] > 0.99


def test_group_step_counts_each_person_once_and_no_poor_run(tmp_path):
    def run(name, verdict, delay_s):
        steps = {"bcg_profile": {"metrics": profile_of(model.NAMES, 0.9, delay_s)}}
        return {"name": name, "verdict": verdict, "steps": steps}

    documents = {
        "01": [run("a", "good", 0.2), run("b", "good", 0.2)],
        "02": [run("c", "poor", 0.4)],
    }
    assert group_bcg(tmp_path, documents).method == "none"
    record = group_bcg(tmp_path, documents | {"03": [run("d", "good", 0.25)]})
    assert record.metrics["delay_range_ms"] == pytest.approx([200, 250])
    assert record.figures[0].path.stat().st_size > 10_000


def test_lr_sites_on_egi_and_old_names():
    # On the 256-channel net T7 and T8 are E69 and E202, C3 and C4 are E59 and E183.
    net = [f"E{number}" for number in range(1, 257)]
    left, right = ({net[i] for i in side} for side in side_channels(cap(net)))
    assert {"E69", "E59"} <= left
    assert {"E202", "E183"} <= right
    assert len(left) == len(right) == 7
    assert side_channels(cap(["EEG T3-Ref", "EEG T4-Ref", "EEG Cz-Ref", "T5"])) == ([0, 3], [1])


def test_interval_check_moves_a_misplaced_beat_but_not_an_ectopic_one():
    true_s = np.arange(1.0, 20)
    true_s[12] -= 0.3
    match = model.place(lambda t, _: model.bump(t, 0, 0.03), true_s, RATE, 21 * RATE)
    found_s = np.delete(true_s, 16)
    found_s[5] += 0.25
    assert correct_intervals(found_s, match, RATE) == pytest.approx(true_s, abs=0.005)
