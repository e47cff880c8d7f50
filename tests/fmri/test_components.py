import numpy as np
import pytest
from scipy import ndimage

from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.glm import components
from bids_eegfmri.glm.components import add_components, count_components
from tests.fmri.phantom import event_times, spikes_at
from tests.fmri.test_design import build
from tests.fmri.test_statistics import BOX, ar_noise, fit, prepared_noise


def shared_noise():
    """Three slow fluctuations that every voxel has in some mixture."""
    rng = np.random.default_rng(1)
    courses = ndimage.gaussian_filter1d(rng.normal(0, 30, (3, 80)), 1)
    return ar_noise(0.2) + rng.normal(size=(*BOX.shape, 3)) @ courses


def notes(data, design, usable):
    record = StepRecord("glm", "")
    add_components(data, design, usable, 0.05, record)
    return " ".join(notice.text for notice in record.notices)


def test_components_uncover_a_focus_under_shared_noise():
    design, usable, _ = build(spikes_at(event_times(0)))
    noise = shared_noise()
    noise[2, 3, 4] += 25 * design.eeg_columns["spike_lag0"]
    assert not fit(prepared_noise(noise, design, noise_components=0), design, usable)[0].clusters
    (cluster,) = fit(prepared_noise(noise, design), design, usable)[0].clusters
    assert cluster.position_mm.tolist() == [8, 12, 16]
    assert cluster.effect_percent == pytest.approx(2.5, rel=0.3)


@pytest.mark.parametrize("basis", ["canonical", "fir"])
@pytest.mark.parametrize("onsets_s", [event_times(0), np.arange(3, 150, 25.0)])
def test_a_widespread_response_keeps_the_model_without_components(onsets_s, basis):
    design, usable, _ = build(spikes_at(onsets_s), hrf_basis=basis)
    noise = shared_noise()
    noise[:3] += 40 * build(spikes_at(onsets_s))[0].eeg_columns["spike_lag3"]
    data, off = prepared_noise(noise, design), prepared_noise(noise, design, noise_components=0)
    assert "they follow its events" in notes(data, design, usable)
    result, without = fit(data, design, usable)[0], fit(off, design, usable)[0]
    np.testing.assert_array_equal(result.estimate.effect, without.estimate.effect)
    assert result.threshold_z >= max(without.threshold_z, without.estimate.bonferroni_z(0.025))


def test_a_response_that_passes_the_first_test_is_still_not_removed(monkeypatch):
    monkeypatch.setattr(components, "FOLLOWING_P", 0)
    design, usable, _ = build(spikes_at(event_times(0)))
    noise = shared_noise()
    noise[:3] += 40 * design.eeg_columns["spike_lag0"]
    data = prepared_noise(noise, design)
    assert "would remove much of a response" in notes(data, design, usable)
    estimate = fit(data, design, usable)[0].estimate
    assert estimate.volume(estimate.effect[3])[:3].mean() == pytest.approx(4, rel=0.1)


def test_band_power_gets_no_components_but_spikes_beside_it_do():
    power = np.arange(0, 200, 0.5), np.random.default_rng(0).normal(size=400)
    design, usable, _ = build(spikes_at(event_times(0)), power={"alpha": power})
    data = prepared_noise(shared_noise(), design)
    assert add_components(data, design, usable, 0.05, StepRecord("glm", "")).denoised == {"spike"}


@pytest.mark.parametrize(
    ("n_volumes", "tr_s", "spare_dof", "expected"),
    [(600, 2, 500, 10), (60, 3, 30, 4), (240, 0.5, 200, 4), (80, 2, 1, 1), (14, 2, 9, 0)],
)
def test_short_runs_get_fewer_components(n_volumes, tr_s, spare_dof, expected):
    assert count_components(n_volumes, tr_s, spare_dof, 10) == expected
