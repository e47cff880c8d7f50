import numpy as np
import pytest

from bids_eegfmri.common.resampling import Resampler, resample

RATES = [(5000, 250), (2048, 250), (4999.87, 250), (500, 200), (128, 5000), (250, 250)]


@pytest.mark.parametrize(("sfreq", "out_sfreq"), RATES)
def test_passband_keeps_amplitude_phase_and_offset(sfreq, out_sfreq):
    def wave(rate, n):
        return 500 + np.cos(2 * np.pi * 0.39 * min(sfreq, out_sfreq) * np.arange(n) / rate + 1)

    n = int(3.3 * sfreq)
    out = resample(wave(sfreq, n), sfreq, out_sfreq)
    assert len(out) == round(n * out_sfreq / sfreq)
    inner = slice(len(out) // 8, -len(out) // 8)
    np.testing.assert_allclose(out[inner], wave(out_sfreq, len(out))[inner], atol=1e-4)


@pytest.mark.parametrize("frequency_hz", [125.5, 240, 760, 2400])
def test_nothing_folds_back(frequency_hz):
    tone = 1e4 * np.sin(2 * np.pi * frequency_hz * np.arange(10000) / 5000)
    assert np.abs(resample(tone, 5000, 250)[50:-50]).max() < 0.2


def test_pieces_join_without_a_seam():
    data = np.random.default_rng(0).normal(size=(3, 9001))
    resampler = Resampler(1024, 250, 9001)
    cuts = [0, 7, 1000, resampler.n_out]
    pieces = [
        resampler.span(lambda a, b: data[:, a:b], start, stop)
        for start, stop in zip(cuts, cuts[1:], strict=False)
    ]
    np.testing.assert_allclose(np.hstack(pieces), resample(data, 1024, 250), atol=1e-12)


@pytest.mark.parametrize("n", [0, 1, 30])
def test_input_shorter_than_the_filter(n):
    out = resample(np.full((2, n), 3, dtype=np.float32), 1000, 250)
    assert out.shape == (2, round(n / 4)) and out.dtype == np.float32
    np.testing.assert_allclose(out, 3, rtol=1e-5)
