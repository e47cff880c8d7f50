from dataclasses import replace

import numpy as np
import pytest

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.common.scans import BoldTiming, HeadTrack
from bids_eegfmri.gradient import mamas
from bids_eegfmri.gradient.mwats import weight_matrix
from bids_eegfmri.gradient.results import Scan
from bids_eegfmri.settings.gradient import GradientSettings
from tests.gradient.model import Run, eeg_channels, make_run, rms

# Rodriguez (2016), Tables 4 and 5: % of the spectrum kept, and % difference from the ideal filter.
TABLES = [
    ("flat", 13, 89.404, 18.7473),
    ("exponential", 13, 69.5364, 43.9709),
    ("gaussian", 13, 84.106, 28.0636),
    ("hann", 13, 82.7815, 29.7643),
    ("hamming", 13, 84.106, 26.9013),
    ("blackman", 13, 80.1325, 33.2898),
    ("flattop", 13, 61.5894, 61.6811),
    ("flat", 5, 71.4286, 42.0362),
    ("flat", 7, 79.5918, 31.5082),
    ("flat", 9, 83.6735, 25.5060),
    ("flat", 11, 86.3946, 21.5645),
    ("flat", 13, 89.1156, 18.7832),
    ("flat", 15, 90.4762, 16.6540),
    ("flat", 17, 91.8367, 15.0413),
]


@pytest.fixture(scope="module")
def timing():
    scan = Scan(np.arange(2.0, 102, 2), 2.0, 2.0, 102.0, 2.0)
    return replace(make_run(3, n_channels=1).timing(), scans=(scan,))


def impulse_response(timing, at_s=51.0, **settings):
    """What the whole step makes of an impulse, too small to count as a movement."""
    noise = np.random.default_rng(0).normal(0, 10, (1, 26_000)).astype(np.float32)
    probe = noise.copy()
    probe[0, int(at_s * 250)] += 10
    outputs = [
        Run(x, x, x, 250.0, None, None, eeg_channels(1)).clean(
            timing, gradient_method="mwats", **settings
        )
        for x in (probe, noise)
    ]
    return (outputs[0].signal.data - outputs[1].signal.data)[0] / 10


@pytest.mark.parametrize(("weighting", "length", "kept", "difference"), TABLES)
def test_mwats_meets_the_thesis_tables(timing, weighting, length, kept, difference):
    response = impulse_response(timing, mwats_weighting=weighting, mwats_length=length)
    gain = np.abs(np.fft.rfft(response, 1_000_000))[80_000:82_000]  # 20 Hz to the next notch
    assert 100 * np.mean(gain >= gain.max() / 2) == pytest.approx(kept, abs=1.5)
    assert 100 * np.mean(np.abs(1 - gain)) == pytest.approx(difference, abs=1.5)


@pytest.mark.parametrize(
    ("settings", "taps"),
    [
        ({"mwats_window": "causal"}, [0, 0, 1, -0.5, -0.5]),
        ({"mwats_window": "anti-causal"}, [-0.5, -0.5, 1, 0, 0]),
        ({"mwats_include_own": True}, [0, -1 / 3, 2 / 3, -1 / 3, 0]),
    ],
)
def test_mwats_windows(timing, settings, taps):
    response = impulse_response(timing, mwats_length=3, **settings)
    np.testing.assert_allclose(response[11_750:13_751:500], taps, atol=0.01)


def test_mwats_weights_per_sample_lean_on_the_future_early_in_a_volume(timing):
    settings = {"mwats_length": 5, "mwats_weighting": "hamming", "mwats_weights_per": "sample"}
    response = impulse_response(timing, 50.2, **settings)
    before, after = -response[[12_050, 13_050]]
    assert before > 1.5 * after > 0


def test_mwats_window_slides_in_at_the_ends_and_passes_over_movement():
    steady = np.arange(20) != 2
    weights = weight_matrix(steady, GradientSettings(mwats_length=5), 0.0).toarray()
    assert np.flatnonzero(weights[0]).tolist() == [1, 3, 4, 5]
    assert np.flatnonzero(weights[19]).tolist() == [15, 16, 17, 18]
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=1e-6)


def test_mwats_centred_window_is_odd():
    with pytest.raises(UsageError, match="even"):
        make_run(3).clean(gradient_method="mwats", mwats_length=12)


@pytest.mark.parametrize("n_volumes", [6, 30])
def test_mwats_leaves_only_the_neighbours_eeg(n_volumes):
    run = make_run(n_volumes, drift_ppm=35, pulse_uv=0.01)
    expected_uv = 16 / np.sqrt(min(n_volumes - 1, 12))
    assert 0.6 * expected_uv < run.error_uv(run.clean(gradient_method="mwats")) < 1.2 * expected_uv


@pytest.mark.parametrize("method", ["auto", "mwats", "mamas"])
def test_a_large_movement_does_not_spread_to_other_volumes(method):
    run = make_run(24, pulse_uv=0.01)
    jerk = np.zeros_like(run.data)
    jerk[:, 25_800:26_400] = 3000 * np.sin(np.linspace(0, 4 * np.pi, 600)) * np.hanning(600)
    run = replace(run, data=run.data + jerk, truth=run.truth + jerk)
    result = run.clean(gradient_method=method)
    assert rms(run.error(result)[:, 6900:8000]) < 7
    assert result.record.metrics["volumes_excluded"] >= 1


def test_loops_reveal_movements_too_subtle_for_the_eeg():
    run = make_run(24)
    run.data[6:] -= 0.97 * run.truth[6:]
    run.data[:, 25_800:26_400] += 25 * np.sin(np.linspace(0, 4 * np.pi, 600))
    roles = [("eeg",) * 6 + (role,) * 2 for role in ("emg", "loop")]
    results = [
        replace(run, channels=replace(run.channels, roles=each)).clean(gradient_method="mwats")
        for each in roles
    ]
    assert [result.record.metrics["volumes_excluded"] for result in results] == [0, 1]


def test_mamas_gains_from_the_head_position():
    run = make_run(40, steps=[(30, 0.06), (55, 0.06)], pulse_uv=0.01)
    timing = run.timing([run.markers(rows=slice(2, None))], [BoldTiming("bold", 2.0, 38)])
    times = np.arange(76) / 2 + 0.25
    parameters = np.zeros((76, 6))
    at_s = run.onsets_s[2] + 2 * times
    parameters[:, 1] = 0.5 * (at_s > 30.2) + 0.5 * (at_s > 55.2)
    tracked = run.clean(
        timing, gradient_method="mamas", head_tracks=[HeadTrack("bold", times, parameters)]
    )
    blind = run.clean(timing, gradient_method="mamas")
    assert run.error_uv(tracked, 40, 100) < 0.75 * run.error_uv(blind, 40, 100)
    assert any("no head position" in notice.text for notice in blind.record.notices)


def test_mamas_selection_follows_the_thesis():
    levels = mamas.position_levels(np.repeat([0.0, 0.35, 0.36, 1.0], [300, 150, 150, 40]))
    assert np.bincount(levels).tolist() == [300, 340]
    weights = mamas.weight_matrix(levels, np.ones(640, dtype=bool)).toarray()
    assert np.count_nonzero(weights[298]) == 120 and not weights[298, 300:].any()
    assert weights[150, 150] == 0 and weights[150, 151] > weights[150, 200] > 0


def test_mamas_repairs_a_brief_movement_across_channels():
    run = make_run(16, pulse_uv=0.01, n_channels=12)
    brief = slice(15_430, 15_560)
    wave = (run.data - run.truth)[0, brief]
    run.data[:, brief] += np.outer(np.linspace(-1, 1, 12), 1500 * wave / np.abs(wave).max())
    result = run.clean(gradient_method="mamas")
    assert result.record.metrics["slices_repaired"] >= 2
    left = run.error(result, 1, 100)[:, 3857:3890]
    assert rms(left) < 0.25 * rms(
        run.error(run.clean(gradient_method="mwats"), 1, 100)[:, 3857:3890]
    )
