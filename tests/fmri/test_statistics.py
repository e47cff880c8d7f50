from dataclasses import replace

import numpy as np
import pytest
from nilearn.glm import OLSModel
from scipy import linalg, ndimage, signal, stats

from bids_eegfmri.common.events import Event
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.glm import Estimate, first_level
from bids_eegfmri.glm.components import add_components
from bids_eegfmri.glm.higher_levels import fixed_effects, one_sample
from bids_eegfmri.glm.maps import find_clusters, t_to_z
from bids_eegfmri.motion import Grid
from bids_eegfmri.settings.fmri import GlmSettings
from tests.fmri.phantom import FOCUS_MM, GRID, event_times, make_series, spikes_at
from tests.fmri.test_design import ONSETS_S, build

BOX = Grid((8, 8, 8), np.diag([4.0, 4, 4, 1]))


def fit(data, design, usable):
    record = StepRecord("glm", "")
    design = add_components(data, design, usable, 0.05, record)
    return first_level.fit_design(data, design, usable, GlmSettings(), record)


def prepared_noise(noise, design, **options):
    mask, settings = np.ones(BOX.shape, bool), GlmSettings(smoothing_fwhm=0, **options)
    return first_level.prepare_series((1000 + noise).astype("f4"), BOX, mask, design, settings)


def ar_noise(rho, n_volumes=80):
    white = np.random.default_rng(0).normal(0, 10, (*BOX.shape, n_volumes + 30))
    return signal.lfilter([1], [1, -rho], white)[..., 30:]


@pytest.mark.parametrize("n_components", [0, 3])
def test_the_fit_is_generalised_least_squares_on_the_written_design(n_components):
    spikes = spikes_at(event_times(0)) + spikes_at(event_times(1), "wave")
    design, usable, _ = build(spikes, spans=[Event(90, 5, "BAD_x")], hrf_basis="derivative")
    noise = ar_noise(0.4)
    data = prepared_noise(noise, design, noise_components=n_components)
    white = data.denoised if n_components else data.plain
    assert white.median_rho == pytest.approx(0.4, abs=0.05)
    estimate, band = fit(data, design, usable)[0].estimate, white.bands[0]
    table = add_components(data, design, usable, 0.05, StepRecord("glm", "")).table()
    assert sum(name.startswith("noise_") for name in table) == n_components
    names = ["spike_lag3", *(name for name in table if name != "spike_lag3")]
    matrix = np.array([table[name] for name in names if "lag3" in name or "lag" not in name]).T
    whiten = np.linalg.inv(np.linalg.cholesky(linalg.toeplitz(band.rho ** np.arange(80))))
    values = noise.reshape(-1, 80)[band.voxels].T
    theirs = OLSModel(whiten @ matrix).fit(whiten @ values)
    expected = stats.norm.isf(stats.t.sf(theirs.t(column=0), theirs.df_residuals))
    np.testing.assert_allclose(estimate.z[4, band.voxels], expected, atol=2e-3)


def test_false_clusters_stay_rare_in_noise_that_is_not_ar1():
    rng = np.random.default_rng(0)
    slow = ndimage.gaussian_filter1d(rng.normal(0, 60, (*BOX.shape, 80)), 1.5)
    noise = rng.normal(0, 10, slow.shape) + slow * (rng.random((*BOX.shape, 1)) < 0.1)
    data = prepared_noise(noise, build(spikes_at(event_times(0)))[0])
    results = [fit(data, *build(spikes_at(event_times(seed)))[:2])[0] for seed in range(20)]
    assert sum(np.abs(r.estimate.z).max() > r.estimate.bonferroni_z(0.05) for r in results) > 6
    assert sum(bool(result.clusters) for result in results) <= 3


@pytest.mark.parametrize(
    ("onsets_s", "lag_s", "percent", "basis"),
    [
        (event_times(0), -6, 3, "canonical"),
        (event_times(1), 3, -3, "derivative"),
        (event_times(2, 22), 6, 3, "fir"),
        (np.arange(3, 150, 25.0), 0, 3, "canonical"),
    ],
)
def test_a_response_is_found_with_its_place_sign_and_lag(onsets_s, lag_s, percent, basis):
    series = make_series(onsets_s, lag_s=lag_s + 0.3, percent=percent)
    design, usable, _ = build(spikes_at(onsets_s), hrf_basis=basis)
    data = first_level.prepare_series(series, GRID, series[..., 0] > 400, design, GlmSettings())
    top = fit(data, design, usable)[0].clusters[0]
    assert np.linalg.norm(top.position_mm - FOCUS_MM) < 4.5
    assert (top.lag_s, np.sign(top.peak_z)) == (lag_s, np.sign(percent))
    assert 0.4 < top.effect_percent / percent < 0.8


def test_a_response_to_band_power_is_found():
    times_s = np.arange(0, 200, 0.5)
    power = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=400), 4)
    design, usable, _ = build([], onsets_s=ONSETS_S, power={"alpha": (times_s, power)})
    noise = ar_noise(0.2)
    noise[2, 3, 4] -= 30 * design.eeg_columns["alpha_lag0"]
    (cluster,) = fit(prepared_noise(noise, design), design, usable)[0].clusters
    assert cluster.position_mm.tolist() == [8, 12, 16]
    assert cluster.effect_percent == pytest.approx(-3, abs=0.4)


def test_z_stays_finite_and_ordered_far_out():
    z = t_to_z(np.array([-1e6, 0, 2, 50, 1e3, 1e6]), 500)
    assert np.isfinite(z).all()
    assert (np.diff(z) > 0).all()


def make_estimate(effect, variance=1.0):
    effect = np.reshape(effect, (-1, 512)).astype("f4")
    lags_s, mask = 3.0 * np.arange(len(effect)), np.ones(BOX.shape, bool)
    return Estimate("s", "s", 4, lags_s, BOX, mask, effect, variance + 0 * effect, 1e6)


def test_clusters_are_sorted_and_an_undershoot_is_no_cluster_of_its_own():
    z = np.zeros((2, *BOX.shape))
    z[0, 1, 1, 1:3], z[1, 1, 1, 1:3], z[1, 6, 6, 6] = (7, 8), -6, -9
    found = [(round(c.peak_z), c.lag_s, c.size_mm3) for c in find_clusters(make_estimate(z), 5)]
    assert found == [(-9, 3, pytest.approx(64)), (8, 0, pytest.approx(128))]


def test_a_cluster_lies_at_its_largest_response_near_the_top_of_z():
    z, spread = np.zeros(BOX.shape), np.ones(BOX.shape)
    z[1, 1, 1:4], spread[1, 1, 1:4] = (10, 9, 6), (1, 2, 9)
    (cluster,) = find_clusters(make_estimate(z * spread, spread.ravel() ** 2), 5)
    assert cluster.position_mm.tolist() == [4, 4, 8]
    assert cluster.peak_z == pytest.approx(10, abs=0.01)


def test_fixed_effects_weigh_by_precision_and_skip_missing_lags():
    first, second = make_estimate(np.ones(1024), 1), make_estimate(np.full(1024, 6), 4)
    second.variance[1] = 0
    both = fixed_effects([first, second], BOX, [np.eye(4)] * 2)
    np.testing.assert_allclose(both.effect[:, 100], [2, 1], rtol=1e-5)
    np.testing.assert_allclose(both.variance[:, 100], [0.8, 1], rtol=1e-5)
    assert both.n_events == 8


@pytest.mark.parametrize("n", [4, 8, 14])
def test_the_group_test_is_a_t_test_whose_false_clusters_are_rare(n):
    rng = np.random.default_rng(n)
    groups = [[make_estimate(rng.normal(size=1024)) for _ in range(n)] for _ in range(30)]
    assert sum(bool(one_sample(group, 0.05).clusters) for group in groups) <= 4
    active = [replace(e, effect=e.effect + 200 * (np.arange(512) == 9)) for e in groups[0]]
    result = one_sample(active, 0.05)
    assert result.clusters[0].voxel == 9
    t = stats.ttest_1samp([e.effect for e in active], 0).statistic
    np.testing.assert_allclose(result.estimate.z, t_to_z(t, n - 1), atol=1e-3)


def test_a_chance_likeness_to_another_type_raises_the_threshold():
    spikes = spikes_at(event_times(0))
    design = build(spikes)[0]
    noise = ar_noise(0.2)
    noise[:2, :2] += 60 * design.eeg_columns["spike_lag3"]
    data = prepared_noise(noise, design, noise_components=0)
    # Trains that happen to resemble the first at some other lag.
    for seed in (12, 28, 59):
        spike, wave = fit(data, *build(spikes + spikes_at(event_times(seed), "wave"))[:2])
        assert spike.clusters
        assert np.abs(wave.estimate.z).max() > wave.estimate.bonferroni_z(0.05)
        assert not wave.clusters
