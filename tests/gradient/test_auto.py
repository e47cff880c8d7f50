from dataclasses import replace

import numpy as np
import pytest

from bids_eegfmri.common.resampling import resample
from bids_eegfmri.gradient import refine_gradient
from tests.gradient.model import Run, band, eeg_channels, make_run, rms

STEPS = [(20, 0.05), (41, 0.03), (66, 0.08)]


@pytest.fixture(scope="module")
def run():
    return make_run(40, n_channels=16, steps=STEPS[:1])


@pytest.mark.parametrize(
    ("model", "low_uv", "high_uv"),
    [
        ({}, 1.2, 0.6),
        ({"pulse_uv": 0.01}, 1, 0.6),
        ({"steps": STEPS, "drift_ppm": 30}, 1.5, 1),
        ({"steps": STEPS, "own_filters": True}, 2, 1.5),
        ({"sway": 0.01}, 1.2, 1),
        ({"jitter_s": 1e-4}, 1.2, 1),
        ({"low_pass": (350, 3), "tr_s": 2.0003}, 3.5, 3),
        ({"low_pass": (300, 5), "drift_ppm": 20}, 2.5, 2.5),
        ({"sfreq": 500.0, "low_pass": (200, 8), "drift_ppm": 20}, 1.2, 1),
        ({"sfreq": 5000.0, "low_pass": (250, 5), "n_volumes": 20, "drift_ppm": 9}, 2, 1),
        ({"tr_s": 0.8, "n_slices": 12, "pause_s": 0.011}, 2, 1),
        ({"tr_s": 3.5, "pause_s": 2.0, "n_slices": 24, "n_volumes": 20}, 3, 1),
        ({"pause_s": 0}, 1, 1),
        ({"tr_s": 1.8}, 3, 1),  # two heartbeats
        ({"n_volumes": 7}, 4, 1.5),
    ],
    ids=str,
)
def test_error_without_markers(model, low_uv, high_uv):
    run = make_run(**{"n_volumes": 40, "n_channels": 16} | model)
    result = run.clean(run.timing())
    assert run.error_uv(result) < low_uv and run.error_uv(result, 40, 100) < high_uv
    assert not result.bad_spans
    assert all(notice.level == "info" for notice in result.record.notices)


@pytest.mark.parametrize("method", ["auto", "mwats", "mamas"])
@pytest.mark.parametrize(
    "model",
    [
        {"aborted_slices": 11},
        {"lead_s": -0.71, "tail_s": -0.93},
        {"rectified": 2000},
        {"lead_s": 0.03, "tail_s": 0.05},
    ],
    ids=str,
)
def test_every_moment_is_cleaned_and_offsets_are_kept(model, method):
    run = make_run(16, **model)
    result = run.clean(run.timing(), gradient_method=method)
    error = result.signal.data - resample(run.truth, run.sfreq, 250)
    assert np.abs(error.mean(axis=1)).max() < 40  # the rectified pulses add 120
    high = run.error(result, 40, 100)
    windows = high[:, : high.shape[1] // 50 * 50].reshape(len(high), -1, 50)
    assert np.sqrt((windows**2).mean(axis=(0, 2))).max() < 10  # of an artifact of some 500


def test_spikes_and_evoked_responses_are_kept(run):
    rng = np.random.default_rng(0)
    t = np.arange(run.data.shape[1]) / run.sfreq
    spikes = sum(150 * np.exp(-(((t - at) / 0.012) ** 2)) for at in rng.uniform(5, 80, 12))
    evoked = sum(10 * np.exp(-(((t - at) / 0.04) ** 2)) for at in run.onsets_s[::3] + 0.3)
    timing = run.timing()
    plain = run.clean(timing).signal.data
    for wave in (spikes, evoked):
        added = np.outer(rng.normal(size=16), wave)
        found = replace(run, data=run.data + added).clean(timing).signal.data - plain
        added = resample(added, run.sfreq, 250)
        assert np.vdot(found, added) / np.vdot(added, added) == pytest.approx(1, abs=0.03)


def test_muscle_is_not_taken_for_a_change_of_the_artifact(run):
    burst = np.zeros_like(run.data)
    burst[:5, 30_000:33_000] = np.random.default_rng(0).normal(0, 150, (5, 3000))
    noisy = replace(run, data=run.data + burst, truth=run.truth + burst)
    result = noisy.clean()
    assert rms(noisy.error(result)[:, 7500:8250]) < 4 and not result.bad_spans


@pytest.mark.parametrize("out_sfreq", [100.0, 333.0, 1000.0])
def test_other_output_rates(out_sfreq):
    run = make_run(24, drift_ppm=20, steps=STEPS[:1])
    result = run.clean(out_sfreq=out_sfreq)
    assert result.signal.data.shape[1] == round(run.data.shape[1] * out_sfreq / 1000)
    assert run.error_uv(result) < 3 and run.error_uv(result, 35, 0.4 * out_sfreq) < 2
    assert (
        run.error_uv(replace(result, signal=refine_gradient(result, run.timing(), result.signal)))
        < 3
    )


def test_the_second_turn_gains_from_the_pulse_being_gone():
    run = make_run(10, n_channels=5, pulse_uv=150)
    timing = run.timing()
    result = run.clean(timing)
    pulse = run.pulse[:, : result.signal.data.shape[1]].astype(np.float32)
    cleaned = replace(result.signal, data=result.signal.data - pulse)
    refined = refine_gradient(result, timing, cleaned)
    again = replace(result, signal=replace(refined, data=refined.data + pulse))
    assert run.error_uv(again) < 0.8 * run.error_uv(result)
    assert refine_gradient(run.clean(timing, gradient_method="mwats"), timing, cleaned) is cleaned


def test_threads_do_not_change_the_numbers(run):
    timing = run.timing()
    one, three = (run.clean(timing, n_threads=n).signal.data for n in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize("tr_s", [None, 1.95])
@pytest.mark.parametrize("method", ["auto", "mwats", "mamas"])
def test_real_excerpt(real_data, tr_s, method):
    data = np.load(real_data / "scanner/gradient_then_bcg.npz")["eeg"]
    run = Run(data, data, data, 500.0, np.empty(0), np.empty(0), eeg_channels(30))
    timing = run.timing(repetition_time=tr_s)
    np.testing.assert_allclose(timing.onsets_s, 4.85 + 1.95 * np.arange(7), atol=0.005)
    result = run.clean(timing, gradient_method=method)
    cleaned = band(result.signal.data, 250, 1, 70)
    assert 0.7 < rms(cleaned[:, 1212:4612]) / rms(cleaned[:, 8000:11500]) < 1.25
    assert np.abs(result.signal.data[:, 1212:4612].mean(axis=1)).max() < 10
    np.testing.assert_allclose(
        result.signal.data[:, 4700:], resample(data, 500, 250)[:, 4700:], atol=0.01
    )
