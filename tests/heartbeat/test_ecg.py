import numpy as np
import pytest

from bids_eegfmri.heartbeat.ecg import find_r_peaks
from tests.heartbeat import model


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("bpm", "ectopic", "flow", "sfreq"),
    [
        (40, 0, 1.6, 250),
        (150, 0, 1.6, 250),
        (65, 0.1, 2.5, 1000),
        (120, 0.08, 1.6, 100),
        (70, 1, 1.6, 250),
    ],
)
def test_r_peaks(sign, bpm, ectopic, flow, sfreq):
    rng = np.random.default_rng(bpm)
    times_s, odd = model.heart(rng, 60, bpm, ectopic)
    peaks = find_r_peaks(sign * model.ecg(rng, times_s, odd, sfreq, 60, flow), sfreq)
    assert peaks.times_s == pytest.approx(times_s, abs=0.02)
    assert peaks.inverted == (sign < 0)
    assert peaks.odd[odd].all()


@pytest.mark.parametrize("margin_s", [0.03, 0.08, 0.2])
def test_beats_at_both_edges(margin_s):
    rng = np.random.default_rng(0)
    times_s, odd = model.heart(rng, 30)
    ecg = model.ecg(rng, times_s, odd, 500, 30)
    start, stop = round((times_s[1] - margin_s) * 500), round((times_s[-2] + margin_s) * 500)
    peaks = find_r_peaks(ecg[start:stop], 500)
    assert peaks.times_s == pytest.approx(times_s[1:-1] - start / 500, abs=0.01)


def test_a_flow_wave_whose_r_peak_precedes_the_file_is_no_beat():
    rng = np.random.default_rng(0)
    times_s, odd = model.heart(rng, 30)
    start = round((times_s[1] + 0.07) * 500)
    peaks = find_r_peaks(model.ecg(rng, times_s, odd, 500, 30)[start:], 500)
    assert peaks.times_s == pytest.approx(times_s[2:] - start / 500, abs=0.01)


def test_a_ventricular_beat_is_timed_by_its_r_though_its_s_is_deeper():
    rng = np.random.default_rng(2)
    times_s, odd = model.heart(rng, 40, ectopic=0.15)
    ecg = model.ecg(rng, times_s, odd, 250, 40)
    ecg += model.place(lambda t, _: 900 * model.bump(t, 0.07, 0.02), times_s[odd], 250, len(ecg))
    assert find_r_peaks(ecg, 250).times_s == pytest.approx(times_s, abs=0.015)


def test_a_dropped_beat_is_not_filled_in():
    rng = np.random.default_rng(1)
    times_s, odd = (np.delete(values, [10, 20, 21]) for values in model.heart(rng, 40))
    peaks = find_r_peaks(model.ecg(rng, times_s, odd, 250, 40), 250)
    assert peaks.times_s == pytest.approx(times_s, abs=0.005)


@pytest.mark.parametrize("length_s", [1, 4, 12, 60])
def test_noise_and_hum_have_no_r_peaks(length_s):
    rng = np.random.default_rng(length_s)
    noise = rng.normal(size=250 * length_s)
    hum = np.sin(2 * np.pi * 15 * np.arange(len(noise)) / 250)
    for trace in (noise, noise.cumsum(), hum + 0.01 * noise, 0 * noise):
        assert find_r_peaks(trace, 250) is None


def test_mit_bih_100(real_data):
    data = np.load(real_data / "clean/ecg_mitbih100.npz")
    assert min(model.score(find_r_peaks(data["ecg"], 360).times_s, data["beats"])[:2]) > 0.995


def test_real_r_peaks_under_taller_waves(real_data):
    ecg = np.load(real_data / "scanner/bcg_with_loops.npz")["ecg"]
    assert find_r_peaks(ecg, 1000).times_s == pytest.approx([0.631, 1.694, 2.7, 3.678], abs=0.008)


def test_real_7_tesla(real_data):
    data = np.load(real_data / "scanner/ecg_7T.npz")
    times_s = find_r_peaks(data["ecg"], 500).times_s
    # A tenth of the source's marks lie on a wave 165 ms after their QRS.
    assert min(model.score(times_s, data["beats"], 0.25)[:2]) > 0.99
    assert np.mean(np.abs(np.diff(times_s, 2)) > 0.15) < 0.02
