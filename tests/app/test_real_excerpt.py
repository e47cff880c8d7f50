"""A real recording with no markers, ECG, electrode names or BOLD, through the command."""

import mne
import mne_bids
import numpy as np
import pytest

from tests.app.running import eeg_file, metrics, read_eeg, run


@pytest.fixture(scope="module")
def bids(real_data, tmp_path_factory):
    root = tmp_path_factory.mktemp("real")
    eeg = np.load(real_data / "scanner/gradient_then_bcg.npz")["eeg"]
    info = mne.create_info([f"ch{n}" for n in range(len(eeg))], 500, "eeg")
    raw = mne.io.RawArray(eeg * 1e-6, info, verbose="error")
    path = mne_bids.BIDSPath(subject="01", task="rest", root=root)
    mne_bids.write_raw_bids(raw, path, format="BrainVision", allow_preload=True, verbose="error")
    return root


def scanning_over_rest(path):
    raw = read_eeg(path).filter(1, 70, verbose="error")
    return raw.get_data(tmin=4.85, tmax=18.45).std() / raw.get_data(tmin=32, tmax=46).std()


@pytest.mark.parametrize("flags", [(), ("--repetition-time", "1.95")])
def test_scanning_ends_up_as_quiet_as_the_rest(bids, tmp_path, flags):
    assert scanning_over_rest(eeg_file(bids, "eeg.vhdr")) > 8
    assert run(bids, tmp_path, "--steps", "eeg", "--bcg-method", "none", *flags) == 0
    assert 0.7 < scanning_over_rest(eeg_file(tmp_path, "desc-clean_eeg.vhdr")) < 1.25
    assert metrics(tmp_path)["steps"]["volumes"]["metrics"]["tr_s"] == pytest.approx(
        1.95, abs=0.002
    )


def test_the_defaults_find_the_pulse_and_reduce_it(bids, tmp_path):
    assert run(bids, tmp_path) == 0
    steps = metrics(tmp_path)["steps"]
    assert 45 < steps["heartbeats"]["metrics"]["heart_rate_bpm"] < 100
    pulse = steps["bcg"]["metrics"]
    assert pulse["beat_locked_residual_uv"] < 0.5 * pulse["beat_locked_before_uv"]
