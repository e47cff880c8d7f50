import numpy as np
from scipy import signal

from bids_eegfmri.bcg.geometry import trusted_positions
from bids_eegfmri.bcg.layout import place, squared_distances
from bids_eegfmri.bcg.noise import focal_weights
from bids_eegfmri.bcg.readout import pooled_filters
from tests.bcg.model import cap, dipole_maps

PLACES = cap(5)[0]


def eeg_and_maps(rng):
    field = dipole_maps(rng, PLACES, 80)
    eeg = field @ field.T / np.mean(field**2) / 80 + 0.005 * np.eye(25)
    return eeg, np.linalg.qr(rng.normal(size=(25, 4)))[0]


def test_quiet_bands_keep_a_noisy_bands_filter_from_passing_more_eeg():
    rng = np.random.default_rng(0)
    eeg, maps = eeg_and_maps(rng)
    covariances = np.array(
        [
            np.cov(rng.multivariate_normal(np.zeros(25), eeg + size * maps @ maps.T, 400).T)
            for size in (100, 0, 0, 0)
        ]
    )
    least = np.linalg.inv(maps.T @ np.linalg.solve(eeg, maps))
    filters = pooled_filters(covariances, np.full(4, 400), maps, np.array([least] * 4))
    alone = np.linalg.solve(covariances[0], maps)
    alone = alone @ np.linalg.inv(maps.T @ alone)
    assert np.allclose(maps.T @ filters, np.eye(4))
    assert np.trace(filters[0].T @ eeg @ filters[0]) < 1.2 * np.trace(least)
    assert np.trace(alone.T @ eeg @ alone) > 10 * np.trace(least)


def test_positions_are_learned_from_eeg_and_not_from_noise():
    rng = np.random.default_rng(1)
    _, maps = eeg_and_maps(rng)
    eeg = 1 / (1 + squared_distances(PLACES, PLACES)) + 0.005 * np.eye(25)
    learned, origin = trusted_positions(np.array([eeg] * 11), maps, None)
    distances = [squared_distances(each, each).ravel() for each in (learned, place(PLACES))]
    assert origin == "learned" and np.corrcoef(distances)[0, 1] > 0.8
    noise = np.array([np.cov(rng.normal(size=(25, 1000))) for _ in range(11)])
    assert trusted_positions(noise, maps, place(PLACES)) == (None, "unknown")


def test_a_focal_spike_with_an_ordinary_map_gets_little_weight():
    rng = np.random.default_rng(2)
    data = signal.lfilter([1], [1, -0.9], rng.normal(size=(7500, 30)), axis=0).astype(np.float32)
    data[3000:3005, 4] += 6 * data.std() * np.array([0.3, 0.8, 1, 0.8, 0.3])
    mask = np.ones(7500, np.float32)
    weights = focal_weights(data, mask, np.full(7500, -1), 125.0)
    assert weights[3002] < 0.5 and weights.mean() > 0.97
