"""What the speed of our command is compared with: `mne_timed.py {chain,read} EEG EVENTS OUT`."""

import sys

import mne
import numpy as np
from job import OUT_SFREQ
from mne_settings import OBS_SHIFT_S


def main(task: str, source: str, events_path: str, target: str) -> None:
    mne.set_log_level("error")
    events = np.load(events_path)
    raw = mne.io.read_raw(source, preload=True)
    if task == "chain":
        triggers = np.round(events["volumes_s"] * raw.info["sfreq"]).astype(int)
        mne.preprocessing.remove_fmri_gradient_artifact(raw, triggers, tr_tol=2, copy=False)
    raw.resample(OUT_SFREQ, method="polyphase")  # faster than the default
    if task == "chain":
        centres_s = events["beats_s"] + OBS_SHIFT_S
        mne.preprocessing.apply_pca_obs(
            raw,
            [name for name in raw.ch_names if name != "ECG"],
            qrs_times=centres_s[centres_s < raw.times[-1]],
            n_jobs=-1,
            copy=False,
        )
        raw.save(target, overwrite=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
