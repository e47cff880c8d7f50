from dataclasses import replace

import numpy as np
import pytest

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.events import span_mask
from bids_eegfmri.common.resampling import resample
from tests.gradient.model import band, make_run, rms


@pytest.fixture
def run():
    return make_run(24, n_channels=10)


def with_roles(run, *last):
    return replace(run, channels=replace(run.channels, roles=("eeg",) * (10 - len(last)) + last))


def unmarked_error_uv(run, result):
    error = result.signal.data - resample(run.truth, run.sfreq, 250)
    error[:, span_mask(result.bad_spans, 250, error.shape[1])] = 0
    return rms(band(error[result.signal.channels.picks("eeg", good_only=True)], 250, 1, 40))


@pytest.mark.parametrize("method", ["auto", "mwats", "mamas"])
@pytest.mark.parametrize("limits_known", [False, True])
def test_flat_and_saturated_channels_are_marked_and_spoil_no_other(run, method, limits_known):
    clean_uv = run.error_uv(run.clean(gradient_method=method))
    run.data[2] = 12.5
    limit = np.float32(np.quantile(np.abs(run.data[5]), 0.97))
    run.data[5] = np.clip(run.data[5], -limit, limit)
    if limits_known:
        clip_uv = np.full((10, 2), np.nan)
        clip_uv[5] = -limit, limit
        run = replace(run, channels=replace(run.channels, clip_uv=clip_uv))
    result = run.clean(gradient_method=method)
    assert result.signal.channels.bad == {"E2": "flat", "E5": "saturated"}
    assert not result.bad_spans and unmarked_error_uv(run, result) < 1.3 * clean_uv + 1
    np.testing.assert_array_equal(result.signal.data[2], 12.5)


@pytest.mark.parametrize(
    ("rows", "value", "label"), [(3, 16_383, "BAD_saturation"), (slice(None), 0, "BAD_flat")]
)
def test_a_spell_without_signal_is_marked_and_stays_out_of_templates(run, rows, value, label):
    run.data[rows, 20_100:23_000] = value
    timing = run.timing()
    result = run.clean(timing)
    assert len(timing.onsets_s) == 24 and not result.signal.channels.bad
    (span,) = result.bad_spans
    assert span.label == label and 19.6 < span.onset_s < 20.1 and 2.9 < span.duration_s < 3.6
    assert unmarked_error_uv(run, result) < 3


def test_a_calibration_before_the_scan_is_marked(run):
    run.data[:, 1000:1800] += np.random.default_rng(0).normal(0, 1500, (10, 800))
    result = run.clean()
    (span,) = result.bad_spans
    assert span.label == "BAD_gradient" and 0.6 < span.onset_s < 1 and span.duration_s < 1.4


def test_ecg_and_loops_are_corrected_and_stimulus_codes_kept(run):
    run = with_roles(run, "ecg", "loop", "stim")
    t = np.arange(run.data.shape[1]) / 1000
    qrs = 1500 * np.exp(-(((t % 0.83 - 0.4) / 0.01) ** 2))
    run.data[7] += qrs + 3 * (run.data[7] - run.truth[7])
    run.truth[7] += qrs
    run.data[9] = 0
    for at, length, code in [(1001, 1, 5), (1003, 1, 9), (20_002, 50, 128), (54_000, 3, 1)]:
        run.data[9, at : at + length] = code
    result = run.clean()
    assert np.sqrt((run.error(result)[7:9] ** 2).mean(axis=1)).max() < 8
    stim = result.signal.data[9]
    onsets = np.flatnonzero(np.diff(stim) > 0) + 1
    assert stim[onsets].tolist() == [5, 9, 128, 1] and set(stim) == {0, 1, 5, 9, 128}
    np.testing.assert_allclose(onsets, [250, 251, 5000, 13_500], atol=1)


@pytest.mark.parametrize("n_channels", [1, 2])
def test_few_channels(n_channels):
    run = make_run(20, n_channels=n_channels, steps=[(20, 0.05)])
    assert run.error_uv(run.clean()) < 6


def test_average_reference_and_copied_channels(run):
    for data in (run.data, run.truth):
        data[1] = data[0]
        data -= data.mean(axis=0)
    assert run.error_uv(run.clean()) < 2


def test_an_artifact_without_any_noise(run):
    run = replace(run, data=run.data - run.truth, truth=0 * run.truth)
    result = run.clean()
    assert run.error_uv(result) < 1 and not result.signal.channels.bad


def test_method_none_only_resamples_and_says_so(run):
    result = run.clean(gradient_method="none")
    assert run.error_uv(result) > 50 and result.record.notices[0].level == "severe"


def test_a_recording_too_short_to_use(run):
    run = replace(run, data=run.data[:, :100])
    with pytest.raises(BadDataError, match="only 0.10 s"):
        run.clean(run.timing())


def test_the_residual_rises_where_artifact_is_left():
    run = make_run(30, steps=[(33, 0.08)])
    poor, good = (run.clean(gradient_method=method) for method in ("mwats", "auto"))
    assert poor.residual_uv[13:17].min() > 5 * good.residual_uv.max() > 0
    metrics = good.record.metrics
    assert (
        metrics["residual_uv"] < 1.3 * metrics["residual_floor_uv"] < 0.01 * metrics["artifact_uv"]
    )


def test_pump_lines_are_reported_and_removed_on_request(run):
    t = np.arange(run.data.shape[1]) / 1000
    waves = {hz: np.sin(2 * np.pi * hz * t) for hz in (43.3, 50.03, 57.2)}
    run = replace(run, data=run.data + 10 * sum(waves.values()))
    timing = run.timing()

    def left_uv(choice):
        result = run.clean(timing, pump_filter=choice)
        assert result.record.metrics["pump_lines_hz"] == pytest.approx([43.3, 57.2], abs=0.1)
        assert result.record.metrics["pump_lines_uv"] == pytest.approx([7.07, 7.07], rel=0.1)
        return [
            rms(band(result.signal.data, 250, hz - 0.3, hz + 0.3)[:, 1000:-1000])
            for hz in (43.3, 57.2, 47.5)
        ]

    none, bandstop, notch = (np.array(left_uv(choice)) for choice in ("none", "bandstop", "notch"))
    assert (bandstop / none < 0.2).tolist() == [True, False, True]
    assert (notch / none < 0.2).tolist() == [True, True, False]
