import numpy as np
import pytest

from bids_eegfmri.common.filtering import band_limit

SFREQ = 500.0
TIMES = np.arange(30_011) / SFREQ


@pytest.mark.parametrize(("hz", "gain"), [(1, 1), (10, 1), (100, 1), (112.5, 0.5), (130, 0)])
def test_gain_and_zero_phase(hz, gain):
    wave = np.sin(2 * np.pi * hz * TIMES + 0.7)[None]
    inner = slice(10_000, -10_000)
    filtered = band_limit(wave, SFREQ, 0.1, 100)
    np.testing.assert_allclose(filtered[0, inner], gain * wave[0, inner], atol=5e-3)


def test_an_offset_goes_without_a_transient_and_only_in_the_rows_asked_for():
    data = np.full((2, len(TIMES)), 30_000.0)
    filtered = band_limit(data, SFREQ, 0.1, 100, rows=[0])
    assert np.abs(filtered[0]).max() < 0.01
    assert (filtered[1] == 30_000).all()
    np.testing.assert_allclose(band_limit(data, SFREQ, None, 100), data)


def test_a_jump_at_a_pause_does_not_spread():
    data = np.where(TIMES >= 20.001, 2000.0, -500.0)[None]
    assert np.abs(band_limit(data, SFREQ, 0.1, 100, breaks_s=[20.001])).max() < 0.01
