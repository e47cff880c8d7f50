"""What the scripts here share. They run in the peers' environments, which lack this package."""

import sys
from collections.abc import Callable, Iterator, Mapping

import mne
import numpy as np
from scipy import signal

OUT_SFREQ = 250

Times = Mapping[str, np.ndarray]  # the truth's volumes_s, slices_s and beats_s
Results = Iterator[tuple[str, np.ndarray, float]]  # the setting in words, volts, their rate
Stage = Callable[[mne.io.Raw, Times], Results]


def decimate(data: np.ndarray, sfreq: float) -> np.ndarray:
    return signal.resample_poly(data, OUT_SFREQ, round(sfreq), axis=1, window=("kaiser", 8.0))


def serve(stages: Mapping[str, Stage]) -> None:
    """Run as `script STAGE INPUT.npz OUTPUT.npz`; the output has an array for each setting."""
    stage, source, target = sys.argv[1:]
    mne.set_log_level("error")
    job = dict(np.load(source))
    info = mne.create_info(len(job["data_uv"]), float(job["sfreq"]), "eeg")
    raw = mne.io.RawArray(job.pop("data_uv") * 1e-6, info)
    results = {
        setting: (decimate(data, sfreq) * 1e6).astype(np.float32)
        for setting, data, sfreq in stages[stage](raw, job)
    }
    np.savez(target, **results)
