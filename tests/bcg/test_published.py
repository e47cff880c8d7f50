import numpy as np
import pytest

from bids_eegfmri.bcg import remove_bcg
from bids_eegfmri.bcg.dual_array import beat_locking, widest_gap
from bids_eegfmri.bcg.epochs import BeatGrid
from bids_eegfmri.bcg.layout import place, wire
from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.settings.bcg import BcgSettings
from tests.bcg.model import make


def error_uv(case, method, **settings):
    result = remove_bcg(case.signal, case.beats_s, BcgSettings(method, **settings))
    assert result.record.description and result.record.references
    return case.error_uv(result.signal)


@pytest.mark.parametrize("method", ["aas", "obs", "mnf"])
def test_template_methods_remove_most_of_the_pulse(method):
    case = make(0, 60)
    assert error_uv(case, method) < 0.35 * case.error_uv(case.signal)


@pytest.mark.parametrize(("method", "name"), [("obs", "obs_components"), ("mnf", "mnf_components")])
def test_more_components_take_more_eeg(method, name):
    case = make(1, 40, bcg_uv=0)
    assert error_uv(case, method, **{name: 1}) < error_uv(case, method, **{name: 5})


def test_loops_beat_obs_under_movement_and_need_no_beats():
    case = make(2, 60, n_loops=3, movement_uv=100)
    assert error_uv(case, "loops", loop_window=8) < error_uv(case, "loops") < error_uv(case, "obs")
    result = remove_bcg(case.signal, [], BcgSettings("loops"))
    assert case.error_uv(result.signal) == pytest.approx(error_uv(case, "loops"))


def test_dual_array_beats_obs_under_movement():
    case = make(3, 30, side=8, bundles=True, movement_uv=100)
    result = remove_bcg(case.signal, case.beats_s, BcgSettings("dual-array"))
    assert case.error_uv(result.signal) < 0.75 * error_uv(case, "obs")
    chosen = result.record.metrics["choices"][0]
    assert 0.6 <= chosen["map_correlation_threshold"] <= 0.7
    assert 2 <= chosen["amplitude_ratio_threshold"] <= 4
    assert 0.2 <= chosen["beat_locking_threshold"] <= 0.5
    assert any("common to all electrodes" in notice.text for notice in result.record.notices)


@pytest.mark.parametrize("with_positions", [True, False])
def test_criteria_tell_a_smooth_map_from_one_that_follows_the_wires(with_positions):
    channels = make(duration_s=4, side=8, bundles=True).signal.channels
    places = place(channels.positions_m)
    wiring = wire(channels.bundles, channels.names, places if with_positions else None)
    wired = np.zeros(64)
    for number, bundle in enumerate(channels.bundles):
        wired[[channels.names.index(name) for name in bundle.names]] = np.sin(2.5 * number)
    smooth = np.exp(-np.sum((places - [0.3, 0.2]) ** 2, axis=1))
    correlation, ratio = wiring.compare(np.column_stack([smooth, wired]))
    assert correlation[0] > 0.8 and correlation[1] < 0.6
    assert ratio[0] < 2 and ratio[1] > 4


def test_one_array_is_not_enough():
    channels = make(duration_s=4, side=8, bundles=True).signal.channels
    with pytest.raises(BadDataError, match="transverse"):
        wire(channels.bundles[:8], channels.names, None)


def test_beat_locking_is_the_mean_correlation_of_pairs():
    sources = np.random.default_rng(0).normal(size=(1000, 1)).astype(np.float32)
    windows = [sources[start - 5 : start + 40, 0] for start in (100, 300, 500, 700)]
    expected = np.corrcoef(windows)[np.triu_indices(4, 1)].mean()
    locking = beat_locking(sources, np.array([1.0, 3, 5, 7]), 100)
    assert locking[0] == pytest.approx(expected, abs=1e-4)


def test_a_threshold_avoids_the_components():
    assert widest_gap(np.array([1.9, 2.2, 3.8, 4.1]), (2, 4)) == pytest.approx(3)


def test_windows_are_cut_between_samples():
    starts = np.array([20.3, 41.75])
    epochs = BeatGrid(starts, 30, 100).cut(np.sin(0.9 * np.arange(100))[:, None])
    assert epochs[:, :, 0] == pytest.approx(
        np.sin(0.9 * (starts[:, None] + np.arange(30))), abs=5e-3
    )
