from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from tests.gradient.model import make_run, series
from tests.gradient.test_timing import bold, joined, quiet, warnings


@pytest.fixture(scope="module")
def run():
    return make_run(16, n_channels=4, pause_s=0.0)


@pytest.mark.parametrize("kind", ["volume markers", "slice markers", "already corrected"])
def test_two_scans_without_pauses_keep_their_own_trs(kind):
    # 1.5 s is a whole number of the first scan's slices too.
    first = make_run(10, n_channels=4, n_slices=20, pause_s=0.0)
    second = make_run(15, n_channels=4, n_slices=20, pause_s=0.0, tr_s=1.5, lead_s=3.41)
    both = joined(first, second)
    times_s = both.onsets_s
    if kind == "slice markers":
        times_s = np.hstack([first.slices_s, second.slices_s + first.data.shape[1] / first.sfreq])
    if kind == "already corrected":
        both = replace(both, data=both.truth)
    timing = both.timing([series("R128", times_s)], [bold(10, name="a"), bold(15, 1.5, "b")])
    assert timing.volume.tolist() == [*range(10), *range(15)]
    np.testing.assert_allclose(timing.onsets_s, both.onsets_s, atol=0.003)
    assert not warnings(timing)


def test_surplus_markers_warn_only_where_they_could_be_dummies(run):
    assert "--dummy-scans 2" in warnings(run.timing([run.markers()], [bold(14)]))[0]
    assert not warnings(run.timing([run.markers(rows=slice(3, None))], [bold(12)]))


def test_dummies_counted_from_the_first_marker_by_mistake_warn(run):
    markers = [run.markers(rows=slice(2, None))]
    assert "leaves 16 volumes" in warnings(run.timing(markers, [bold(14)], dummy_scans=0))[0]
    assert not warnings(run.timing(markers, [bold(14)], dummy_scans=2))


def test_a_wrong_tr_that_only_the_slice_count_shows_warns(run):
    def warned(tr_s):
        times_s = tuple(np.tile(np.arange(30) * tr_s / 30, 2))
        return warnings(run.timing([], [bold(14, tr_s, slice_times_s=times_s)]))

    assert "shows 27" in warned(1.8)[0]
    assert not warned(2.0)


def test_an_unconfirmed_marker_is_pointed_out():
    timing = quiet(30).timing([series("S  1", 3.7 + 2 * np.arange(12))], [bold(12)])
    assert any("No artifact confirms" in notice.text for notice in timing.record.notices)


@pytest.mark.parametrize("ends_uv", [(0, 0), (-900, 2000), (16_000, 16_000)])
def test_a_long_dropout_neither_splits_the_scan_nor_leaves_a_step(run, ends_uv):
    data = run.data.copy()
    data[:, 15_000:20_000] = np.linspace(*ends_uv, 5000)
    broken = replace(run, data=data)
    timing = broken.timing([run.markers()], [bold(16)])
    assert timing.volume.tolist() == list(range(16))
    if ends_uv[0] == ends_uv[1]:
        assert np.ptp(broken.clean(timing).signal.data, axis=1).max() < 800


@pytest.mark.parametrize("marked", [True, False])
def test_a_dropout_over_the_start_of_the_scan_does_not_shift_its_volumes(run, marked):
    data = run.data.copy()
    data[:, :5000] = 0
    timing = replace(run, data=data).timing([run.markers()] if marked else [], [bold(16)])
    assert timing.volume.tolist() == list(range(1, 16))
    np.testing.assert_allclose(timing.onsets_s, run.onsets_s[1:], atol=0.005)


@pytest.mark.parametrize("out_sfreq", [250.0, 1000.0])
def test_an_abrupt_start_and_stop_leave_no_spike(run, out_sfreq):
    t = np.arange(run.data.shape[1]) / run.sfreq - 3.3
    rng = np.random.default_rng(0)
    waves = np.sin(2 * np.pi * np.outer(15 * np.arange(1, 20), t) + rng.uniform(0, 7, (19, 1)))
    gated = rng.normal(0, 40, (4, 19)) * np.arange(1, 20) @ waves * ((t >= 0) & (t < 32))
    artifact = signal.sosfilt(signal.butter(5, 200, fs=run.sfreq, output="sos"), gated)
    abrupt = replace(run, data=(run.truth + artifact).astype(np.float32))
    assert np.abs(abrupt.error(abrupt.clean(out_sfreq=out_sfreq))).max() < 30


def test_mains_hum_on_a_slice_harmonic_is_no_residual(run):
    hum = 40 * np.sin(2 * np.pi * 60.04 * np.arange(run.data.shape[1]) / run.sfreq)
    assert not warnings(replace(run, data=(run.data + hum).astype(np.float32)).clean())
