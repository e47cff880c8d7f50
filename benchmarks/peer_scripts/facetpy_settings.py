"""FACETpy's template subtraction, for both artifacts, at each setting worth trying."""

import mne
import numpy as np
from facet import AASCorrection, FARMCorrection
from facet.core import ProcessingContext, ProcessingMetadata, Processor
from job import OUT_SFREQ, Results, Times, decimate, serve
from scipy import signal

_UPSAMPLING = 10


def gradient(raw: mne.io.Raw, times: Times) -> Results:
    volumes_s = times["volumes_s"]
    sfreq, tr_s = raw.info["sfreq"], float(np.median(np.diff(volumes_s)))
    whole_run = _mean_of(len(volumes_s))
    for setting, correction in {
        "15 volumes": _mean_of(15),
        "30 volumes": AASCorrection(30, realign_after_averaging=False),
        "all volumes": whole_run,
        "FARM": FARMCorrection(realign_after_averaging=False),
    }.items():
        yield setting, _subtract(raw, correction, volumes_s, tr_s), sfreq

    slices_s = (volumes_s[:, None] + times["slices_s"]).ravel()
    yield "300 slices", _subtract(raw, _mean_of(300), slices_s, times["slices_s"][1]), sfreq

    # Upsampling takes most of the time, and helps only where volumes start between samples.
    lags = (volumes_s - volumes_s[0]) * sfreq
    if np.abs(lags - lags.round()).max() > 1 / _UPSAMPLING:
        info = mne.create_info(1, sfreq * _UPSAMPLING, "eeg")
        channels = []
        for channel in raw.get_data():
            fine = signal.resample_poly(channel, _UPSAMPLING, 1, window=("kaiser", 10.0))
            cleaned = _subtract(mne.io.RawArray(fine[None], info), whole_run, volumes_s, tr_s)
            channels.append(decimate(cleaned, info["sfreq"]))
        yield "all volumes, upsampled", np.vstack(channels), OUT_SFREQ


def pulse(raw: mne.io.Raw, times: Times) -> Results:
    beats_s = times["beats_s"]
    for length_s in (0.8, 0.95 * float(np.median(np.diff(beats_s)))):
        inside_s = beats_s[beats_s + length_s < raw.times[-1]]
        for name, n_beats in (("30", 30), ("all", len(inside_s))):
            cleaned = _subtract(raw, _mean_of(n_beats), inside_s, length_s)
            yield f"{name} beats, 0-{length_s:.2f} s", cleaned, raw.info["sfreq"]


def _mean_of(n_epochs: int) -> AASCorrection:
    """The default threshold leaves most epochs out where the artifact is not far above the EEG."""
    return AASCorrection(n_epochs, correlation_threshold=0.01, realign_after_averaging=False)


def _subtract(
    raw: mne.io.Raw, correction: Processor, onsets_s: np.ndarray, length_s: float
) -> np.ndarray:
    sfreq = raw.info["sfreq"]
    metadata = ProcessingMetadata(
        triggers=np.round(onsets_s * sfreq).astype(int),
        artifact_length=round(length_s * sfreq),
        upsampling_factor=1,
    )
    return correction.execute(ProcessingContext(raw, metadata=metadata)).get_raw().get_data()


if __name__ == "__main__":
    serve({"gradient": gradient, "pulse": pulse})
