from dataclasses import replace

import numpy as np
import pytest

from bids_eegfmri.bcg import remove_bcg
from bids_eegfmri.common.events import Event, span_mask
from bids_eegfmri.settings.bcg import BcgSettings
from tests.bcg.model import band, cap, dipole_maps, make, rms, spike_shape


def clean(case, beats_s=None, **keywords):
    beats_s = case.beats_s if beats_s is None else beats_s
    return remove_bcg(case.signal, beats_s, BcgSettings(), **keywords)


def doubts(result):
    return [notice.text for notice in result.record.notices if notice.level != "info"]


def kept(case, result, part):
    """The share of a part of the brain signal that is still there."""
    sfreq = case.signal.sfreq
    error = band(result.signal.data[: len(case.brain)] - case.brain, sfreq)
    return 1 + np.vdot(error, band(part, sfreq)) / np.sum(band(part, sfreq) ** 2)


@pytest.fixture(scope="module")
def ordinary():
    case = make(n_spikes=15)
    return case, clean(case, spike_times_s=case.spikes_s)


def test_an_ordinary_run_is_clean_and_quiet(ordinary):
    case, result = ordinary
    assert case.error_uv(case.signal) > 50
    assert case.error_uv(result.signal) < 3
    assert not doubts(result) and not result.bad_spans
    assert not result.signal.channels.bad
    assert result.record.metrics["choices"][0]["free_components"] > 0
    assert "components" in result.record.reason


def test_spikes_and_alpha_keep_their_size(ordinary):
    case, result = ordinary
    times_s = np.arange(case.brain.shape[1]) / 250
    spikes = np.outer(case.spike_map, sum(spike_shape(times_s - each) for each in case.spikes_s))
    assert kept(case, result, spikes) == pytest.approx(1, abs=0.05)
    powers = [rms(band(data, 250, 8, 12)) ** 2 for data in (result.signal.data, case.brain)]
    assert powers[0] / powers[1] == pytest.approx(1, abs=0.05)


def test_no_transient_is_created_even_at_the_ends(ordinary):
    case, result = ordinary
    assert np.abs(band(result.signal.data - case.brain, 250)).max() < 50


def test_spike_marks_do_not_change_the_cleaning(ordinary):
    case, result = ordinary
    assert np.array_equal(clean(case).signal.data, result.signal.data)
    assert result.record.metrics["spike_snr"] > 3


@pytest.mark.parametrize("duration_s", [20, 120])
def test_no_harm_without_an_artifact(duration_s):
    case = make(1, duration_s, bcg_uv=0, n_spikes=4)
    result = clean(case)
    assert case.error_uv(result.signal) < 1.5
    assert not doubts(result)


@pytest.mark.parametrize(
    ("keywords", "limit_uv"),
    [
        ({"wander": 0.3}, 4.5),
        ({"wander": 0.3, "positions": False}, 4.5),
        ({"step": 0.2, "rr_s": 0.5}, 4.5),
        ({"roughness": 0, "variation": 0, "rr_s": 1.45}, 1.5),
        ({"side": 2}, 6),
        ({"sfreq": 100.0}, 3),
        ({"sfreq": 1024.0, "duration_s": 60, "side": 4}, 4.5),
    ],
    ids=str,
)
def test_other_hearts_caps_and_rates(keywords, limit_uv):
    case = make(2, **{"duration_s": 90, **keywords})
    assert case.error_uv(clean(case).signal) < limit_uv


@pytest.fixture(scope="module")
def wandering():
    case = make(8, 90, wander=0.3)
    return case, clean(case)


def test_names_in_the_wrong_order_cost_no_eeg(wandering):
    case, right = wandering
    shuffled = np.random.default_rng(0).permutation(case.signal.channels.positions_m)
    channels = replace(case.signal.channels, positions_m=shuffled)
    wrong = clean(replace(case, signal=replace(case.signal, channels=channels)))
    assert right.record.metrics["choices"][0]["positions"] == "given"
    assert case.error_uv(wrong.signal) < 1.1 * case.error_uv(right.signal)
    assert kept(case, wrong, case.brain) > 0.94
    assert any("right order" in text for text in doubts(wrong))


def test_the_loss_metric_is_near_the_true_loss(wandering):
    case, result = wandering
    true_percent = 100 * (1 - kept(case, result, case.brain))
    for name in ("spike", "evoked"):
        assert result.record.metrics[f"{name}_loss_percent"] == pytest.approx(true_percent, abs=4)
    assert not doubts(result)


def test_a_sharp_pulse_is_removed_above_the_models_band(ordinary):
    assert not ordinary[1].record.metrics["choices"][0]["fast_mean_beat"]
    case = make(9, 60, sfreq=500.0, side=4, variation=0)
    since_s = np.arange(30_000) / 500 - case.beats_s[:, None] - 0.2
    ring = np.sum(np.exp(-0.5 * (since_s / 0.03) ** 2) * np.sin(2 * np.pi * 70 * since_s), axis=0)
    fast = np.outer(np.linspace(-20, 20, 16), ring)
    case.signal.data[:] += fast
    assert rms(band(clean(case).signal.data - case.brain, 500, 55, 90)) < 0.3 * rms(fast)


@pytest.mark.parametrize(("size_uv", "hz", "foreign"), [(2000, 4.5, 0), (8000, 2, 0.35)])
def test_a_head_that_rings_or_turns_is_marked_and_filtered(ordinary, size_uv, hz, foreign):
    case, _ = ordinary
    pulse_map = np.linalg.eigh(np.cov(case.signal.data - case.brain))[1][:, -1]
    other = cap(5)[0][:, 2] - cap(5)[0][:, 2].mean()
    pulse_map += foreign * other / np.linalg.norm(other)
    since_s = np.arange(case.brain.shape[1]) / 250 - 61
    swing = np.exp(-0.5 * (since_s / 0.2) ** 2) * np.sin(2 * np.pi * hz * since_s)
    data = (case.signal.data + size_uv * np.outer(pulse_map, swing)).astype(np.float32)
    result = clean(replace(case, signal=replace(case.signal, data=data)))
    assert [span.onset_s for span in result.bad_spans] == pytest.approx([60.4], abs=0.6)
    added = rms(data - case.signal.data)
    assert case.error_uv(result.signal) < case.error_uv(ordinary[1].signal) + 0.15 * added


def test_mistimed_and_false_beats_leave_no_trace():
    case = make(3, 90, variation=0.05)
    beats_s = case.beats_s + np.random.default_rng(0).normal(0, 0.005, len(case.beats_s))
    beats_s[20] += 0.08
    result = clean(case, np.r_[beats_s, beats_s[50] + 0.45])
    assert case.error_uv(result.signal) < 2.5


@pytest.mark.parametrize(("seed", "keywords"), [(31, {"roughness": 0}), (33, {"wander": 0.3})])
def test_discharges_and_a_seizure_are_neither_eaten_nor_marked(seed, keywords):
    case = make(seed, **keywords)
    rng, places = np.random.default_rng(seed), cap(5)[0]
    times_s = np.arange(case.brain.shape[1]) / 250
    deep, focal = (dipole_maps(rng, places, 1, each)[:, 0] for each in ((0.1, 0.3), (0.8, 0.85)))
    bursts = sum(spike_shape(times_s - start - k / 3) for start in (20, 50) for k in range(12))
    rhythm = np.sin(2 * np.pi * (6 - 0.01 * times_s) * times_s) * (np.abs(times_s - 90) < 17)
    parts = [
        np.outer(300 * deep / np.abs(deep).max(), bursts),
        np.outer(150 * focal / np.abs(focal).max(), rhythm),
    ]
    data = (case.signal.data + sum(parts)).astype(np.float32)
    case = replace(case, brain=case.brain + sum(parts), signal=replace(case.signal, data=data))
    result = clean(case)
    assert [kept(case, result, part) for part in parts] == pytest.approx([1, 1], abs=0.05)
    assert not result.bad_spans and not result.signal.channels.bad


def test_movement_is_marked_where_it_happens():
    case = make(4, 90, movement_uv=200)
    marked = span_mask(clean(case).bad_spans, 250, case.brain.shape[1])
    assert marked[[20 * 250, 50 * 250, 80 * 250]].all()
    assert marked.mean() < 0.15


def test_loops_are_used_only_if_they_help():
    case = make(5, 60, n_loops=4, movement_uv=100)
    result = clean(case)
    assert case.error_uv(result.signal) < 3
    assert result.record.metrics["choices"][0]["loops_used"]
    assert np.array_equal(result.signal.data[-4:], case.signal.data[-4:])

    case.signal.data[-4:] = np.random.default_rng(0).normal(0, 30, case.signal.data[-4:].shape)
    assert "were not used" in clean(case).record.reason


def test_a_fault_in_a_loop_is_not_copied_into_the_eeg():
    case = make(5, 60, n_loops=4, movement_uv=100)
    case.signal.data[-1] += 3000 * spike_shape(np.arange(15_000) / 250 - 35)
    result = clean(case)
    assert result.record.metrics["choices"][0]["loops_used"]
    assert np.abs(band(result.signal.data[:25] - case.brain, 250))[:, 8500:9000].max() < 60


def test_bundles_are_used():
    case = make(6, 60, side=7, bundles=True, movement_uv=100, positions=False)
    result = clean(case)
    unwired = replace(case.signal, channels=replace(case.signal.channels, bundles=None))
    without = case.error_uv(clean(replace(case, signal=unwired)).signal)
    assert case.error_uv(result.signal) < min(3, without)


def test_a_bad_span_does_not_spoil_the_rest():
    case = make(7, 90)
    case.signal.data[:, 5000:10000] += np.random.default_rng(0).normal(0, 3000, (25, 5000))
    result = clean(case, bad_spans=[Event(20.0, 20.0, "BAD_gradient")])
    error = result.signal.data - case.brain
    assert rms(band(error[:, :4750], 250)) < 4 and rms(band(error[:, 10250:], 250)) < 4
