"""What the scripts here share. They run in the peers' environments, which lack this package."""

import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import mne
import numpy as np
from scipy import signal

OUT_SFREQ = 250

# Given a recording and the true onsets, yields (the setting in words, data in volts, their rate).
Stage = Callable[[mne.io.RawArray, np.ndarray], Iterator[tuple[str, np.ndarray, float]]]


def decimate(data: np.ndarray, sfreq: float) -> np.ndarray:
    return signal.resample_poly(data, OUT_SFREQ, round(sfreq), axis=1, window=("kaiser", 8.0))


def serve(stages: Mapping[str, Stage]) -> None:
    """Run as `script STAGE INPUT.npz OUTPUT.npz`; the output has an array for each setting."""
    stage, source, target = sys.argv[1:]
    mne.set_log_level("error")
    with np.load(source) as job:
        info = mne.create_info(len(job["data_uv"]), float(job["sfreq"]), "eeg")
        raw, onsets_s = mne.io.RawArray(job["data_uv"] * 1e-6, info), job["onsets_s"]
    results = {
        setting: (decimate(data, sfreq) * 1e6).astype(np.float32)
        for setting, data, sfreq in stages[stage](raw, onsets_s)
    }
    np.savez(Path(target), **results)
