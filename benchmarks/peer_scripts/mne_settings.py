"""MNE's gradient and pulse artifact removal, at each setting worth trying."""

import mne
import numpy as np
from job import Results, Times, serve

# OBS centres its window on the times that it is given, and the artifact follows the R peak.
OBS_SHIFT_S = 0.4


def gradient(raw: mne.io.Raw, times: Times) -> Results:
    volumes_s = times["volumes_s"]
    sfreq = raw.info["sfreq"]
    triggers = np.round(volumes_s * sfreq).astype(int)
    # Volumes without a full window stay uncorrected: short is best overall, long in mid-run.
    for side in (1, 4, len(triggers) // 5):
        cleaned = mne.preprocessing.remove_fmri_gradient_artifact(
            raw, triggers, window=(side, side), tr_tol=2
        )
        yield f"{2 * side} volumes", cleaned.get_data(), sfreq


def pulse(raw: mne.io.Raw, times: Times) -> Results:
    beats_s = times["beats_s"]
    centres_s = beats_s[beats_s + OBS_SHIFT_S < raw.times[-1]] + OBS_SHIFT_S
    for n_components in (1, 2, 4):
        cleaned = mne.preprocessing.apply_pca_obs(
            raw, raw.ch_names, qrs_times=centres_s, n_components=n_components
        )
        yield f"OBS {n_components}", cleaned.get_data(), raw.info["sfreq"]


if __name__ == "__main__":
    serve({"gradient": gradient, "pulse": pulse})
