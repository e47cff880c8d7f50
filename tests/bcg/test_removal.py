import json
from dataclasses import replace

import numpy as np
import pytest

from bids_eegfmri.bcg import removal, remove_bcg
from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.events import Event, span_mask
from bids_eegfmri.common.signals import Channels, Signal
from bids_eegfmri.settings.bcg import BcgSettings
from tests.bcg.model import band, make, rms

METHODS = ["auto", "aas", "obs", "mnf", "loops"]


def levels(result):
    return {notice.level for notice in result.record.notices}


@pytest.mark.parametrize("method", METHODS)
def test_offsets_drift_and_other_channels_stay(method):
    case = make(0, 30, n_loops=2)
    roles = ("ecg", "eog", *case.signal.channels.roles[2:])
    signal = replace(case.signal, channels=replace(case.signal.channels, roles=roles))
    slow = np.outer(np.linspace(-1, 1, 27), 20_000 + 300 * np.cos(np.arange(7500) / 7500 * np.pi))
    drifting = replace(signal, data=(signal.data + slow).astype(np.float32))
    given = drifting.data.copy()
    plain, result = (
        remove_bcg(each, case.beats_s, BcgSettings(method)) for each in (signal, drifting)
    )
    assert np.array_equal(drifting.data, given)
    assert result.signal.data.dtype == np.float32
    assert rms(result.signal.data - slow - plain.signal.data) < 1
    assert np.array_equal(result.signal.data[0], given[0])
    assert rms(band(plain.signal.data[1] - case.brain[1], 250)) < 0.4 * rms(signal.data[1])
    json.dumps(result.record.metrics, allow_nan=False)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("n_channels", "duration_s"), [(3, 3.2), (25, 3.2), (1, 30)])
def test_the_least_data(method, n_channels, duration_s):
    case = make(1, duration_s, n_loops=3)
    rows = [*range(n_channels), 25, 26, 27]
    channels = Channels(tuple(map(str, rows)), ("eeg",) * n_channels + ("loop",) * 3)
    signal = Signal(case.signal.data[rows], 250.0, channels)
    if method == "mnf" and n_channels == 1:
        with pytest.raises(BadDataError, match="mnf-components"):
            remove_bcg(signal, case.beats_s, BcgSettings(method))
        return
    cleaned = remove_bcg(signal, case.beats_s, BcgSettings(method)).signal.data
    before, after = (
        rms(band(x[:-3] - case.brain[:n_channels], 250)) for x in (signal.data, cleaned)
    )
    assert after < 0.7 * before


def test_without_a_heartbeat_auto_says_so_and_leaves_the_eeg_alone():
    case = make(2, 10)
    result = remove_bcg(case.signal, [], BcgSettings())
    assert np.array_equal(result.signal.data, case.signal.data)
    assert result.record.method == "none" and levels(result) == {"warning"}
    assert not levels(remove_bcg(case.signal, [], BcgSettings("none")))


@pytest.mark.parametrize(
    ("method", "remedy"),
    [("obs", "ecg-channel"), ("loops", "loop-channels"), ("dual-array", "bundles")],
)
def test_a_method_that_lacks_its_input_is_refused(method, remedy):
    with pytest.raises(BadDataError, match=remedy):
        remove_bcg(make(2, 10).signal, [], BcgSettings(method))


def test_a_recording_that_is_all_bad_is_flagged():
    case = make(2, 10)
    result = remove_bcg(case.signal, case.beats_s, BcgSettings(), bad_spans=[Event(0, 10, "BAD")])
    assert "severe" in levels(result)
    assert np.array_equal(result.signal.data, case.signal.data)


def test_a_gap_in_the_beats_is_reported():
    case = make(3, 60)
    result = remove_bcg(case.signal, case.beats_s[case.beats_s < 40], BcgSettings())
    assert result.record.metrics["without_beats_s"] == pytest.approx(18.5, abs=1.5)
    assert "warning" in levels(result)


def test_bad_channels_neither_spoil_the_rest_nor_vanish():
    case = make(4, 90)
    noise = np.random.default_rng(0).normal(0, 200, case.brain.shape[1])
    case.signal.data[3] = 120.0
    case.signal.data[7] += noise
    result = remove_bcg(case.signal, case.beats_s, BcgSettings())
    bad = result.signal.channels.bad
    assert set(bad) == {"E3", "E7"} and bad["E3"] == "flat" and "noisy" in bad["E7"]
    assert np.all(result.signal.data[3] == 120)
    error = result.signal.data - case.brain
    assert rms(band(np.delete(error, [3, 7], axis=0), 250)) < 3.5
    pulse = case.signal.data[7] - case.brain[7] - noise
    assert rms(band(error[7] - noise, 250)) < 0.5 * rms(pulse)


def test_an_average_reference_and_unknown_positions_are_no_obstacle():
    case = make(5, 90, wander=0.2)
    case.signal.data[:] -= case.signal.data.mean(axis=0)
    case.brain -= case.brain.mean(axis=0)
    case.signal.channels.positions_m[:2] = np.nan
    assert case.error_uv(remove_bcg(case.signal, case.beats_s, BcgSettings()).signal) < 4.5


def test_stretches_join_without_a_seam(monkeypatch):
    monkeypatch.setattr(removal, "_MAX_STRETCH_S", 60.0)
    case = make(6, 120, variation=0.03, sfreq=500.0, side=4)
    result = remove_bcg(case.signal, case.beats_s, BcgSettings())
    assert len(result.record.metrics["choices"]) == 2
    assert rms(band(result.signal.data - case.brain, 500)[:, 57 * 500 : 63 * 500]) < 2.5


def test_measured_signal_loss_is_that_of_a_moving_average():
    case = make(7, 120, side=3)
    metrics = remove_bcg(case.signal, case.beats_s, BcgSettings("aas")).record.metrics
    for name in ("spike", "evoked", "alpha"):
        assert metrics[f"{name}_loss_percent"] == pytest.approx(100 / 21, abs=2)
    assert metrics["inps"] > 20


def test_held_out_beats_show_what_a_method_leaves():
    case = make(8, 120, n_loops=1, variation=0.03)
    by_loop, by_beats = (
        remove_bcg(case.signal, case.beats_s, BcgSettings(method)).record
        for method in ("loops", "auto")
    )
    assert by_loop.metrics["beat_locked_residual_uv"] > 8
    assert any("still repeats" in notice.text for notice in by_loop.notices)
    assert by_beats.metrics["beat_locked_residual_uv"] < 3


def test_the_real_excerpt_with_loops(real_data):
    file = np.load(real_data / "scanner" / "bcg_with_loops.npz")
    channels = Channels(tuple(map(str, range(34))), ("eeg",) * 30 + ("loop",) * 4)
    signal = Signal(np.vstack([file["eeg"], file["loops"]]).astype(np.float32), 1000.0, channels)
    for method in METHODS:
        limit = 0.2 if method == "auto" else 0.5
        result = remove_bcg(signal, [0.631, 1.694, 2.7, 3.678], BcgSettings(method))
        assert rms(band(result.signal.data[:30], 1000)) < limit * rms(band(signal.data[:30], 1000))
        assert not result.signal.channels.bad


def test_the_real_excerpt_with_movement(real_data):
    from bids_eegfmri.heartbeat import find_beats
    from bids_eegfmri.settings.heartbeat import HeartbeatSettings

    eeg = np.load(real_data / "scanner" / "gradient_then_bcg.npz")["eeg"][:, 9400:]
    signal = Signal(
        eeg.astype(np.float32), 500.0, Channels(tuple(map(str, range(30))), ("eeg",) * 30)
    )
    beats_s = find_beats(signal, HeartbeatSettings()).onsets_s
    auto, obs = (remove_bcg(signal, beats_s, BcgSettings(method)) for method in ("auto", "obs"))
    assert auto.record.metrics["rms_after_uv"] < 0.8 * obs.record.metrics["rms_after_uv"]
    marked = span_mask(auto.bad_spans, 500, eeg.shape[1])
    assert marked[round(8.4 * 500)] and marked.mean() < 0.15
