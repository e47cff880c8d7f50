"""Moving windowed average template subtraction.

Rodriguez (2016), chapter 1. Departures: volumes are aligned to a fraction of a sample; the filter
runs after decimation, with which it commutes; offset and drift stay out of the templates; at the
ends of a scan the window slides inwards, so that every volume is cleaned; and volumes with
movement are passed over. The thesis does not give the widths of its exponential and Gaussian
weights: ours are those that reproduce its Table 4.
"""

import numpy as np
from scipy import sparse

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.gradient.job import Job
from bids_eegfmri.settings.gradient import GradientSettings

REFERENCE = (
    "Rodriguez C (2016). Improvements to simultaneous electroencephalography - functional magnetic "
    "resonance imaging and electroencephalographic source localization. PhD thesis, UCLA."
)
_COSINE_TERMS = {
    "flat": (1.0,),
    "hann": (0.5, 0.5),
    "hamming": (0.54, 0.46),
    "blackman": (0.42, 0.5, 0.08),
    "flattop": (0.21557895, 0.41663158, 0.277263158, 0.083578947, 0.006947368),
}
_NODES = 9  # per volume, between which per-sample weights are interpolated


def check_settings(settings: GradientSettings) -> None:
    if settings.mwats_window == "centred" and settings.mwats_length % 2 == 0:
        raise UsageError(
            f"A centred window cannot have an even length ({settings.mwats_length})",
            "Give an odd --mwats-length, or another --mwats-window.",
        )


def describe(settings: GradientSettings) -> str:
    own = "including" if settings.mwats_include_own else "leaving out"
    return (
        "The gradient artifact was removed by moving windowed average template subtraction "
        f"(Rodriguez, 2016) over {settings.mwats_length} volumes ({settings.mwats_window}, "
        f"{settings.mwats_weighting} weights per {settings.mwats_weights_per}, {own} the volume "
        "being cleaned)."
    )


def subtract_mwats(job: Job, settings: GradientSettings) -> None:
    epochs = job.epochs
    flat = job.deviations.reshape(len(epochs), -1)

    def templates(offset: float) -> np.ndarray:
        spectra = (weight_matrix(job.steady, settings, offset) @ flat).reshape(job.deviations.shape)
        spectra[:, :, 0] = 0
        return spectra

    if settings.mwats_weights_per == "volume" or settings.mwats_weighting == "flat":
        epochs.subtract(job.data, templates(0.0))
        return
    for node in np.linspace(0, 1, _NODES):
        for number, samples, wave in epochs.waveforms(templates(node - 0.5)):
            at = (np.arange(samples.start, samples.stop) - epochs.onsets[number]) / epochs.period
            share = np.maximum(1 - np.abs(np.clip(at, 0, 1) - node) * (_NODES - 1), 0)
            job.data[:, samples] -= wave * share


def weight_matrix(
    steady: np.ndarray, settings: GradientSettings, offset: float
) -> sparse.csr_array:
    """Row by row, the weights of a volume's template, ``offset`` volumes from its middle."""
    others = settings.mwats_length - 1
    before = {"centred": others // 2, "causal": others, "anti-causal": 0}[settings.mwats_window]
    reach = max(before, others - before)
    pool = np.flatnonzero(steady)
    rows, columns, values = [], [], []
    for volume in range(len(steady)):
        earlier, later = pool[pool < volume][::-1], pool[pool > volume]
        n_before = min(max(before, others - len(later)), len(earlier))
        n_after = min(others - n_before, len(later))
        members = np.concatenate([earlier[:n_before], later[:n_after]])
        lags = np.concatenate([-np.arange(1, n_before + 1), np.arange(1, n_after + 1)])
        if settings.mwats_include_own and steady[volume]:
            members, lags = np.append(members, volume), np.append(lags, 0)
        weights = _window(settings.mwats_weighting, lags + offset, max(reach, n_before, n_after))
        if weights.sum() < 0.05:  # a window so short that it tapers to nothing
            weights = np.ones(len(members))
        rows.append(np.full(len(members), volume))
        columns.append(members)
        values.append(weights / weights.sum())
    entries = np.concatenate(values).astype(np.float32), (np.hstack(rows), np.hstack(columns))
    return sparse.csr_array(entries, shape=(len(steady), len(steady)))


def _window(name: str, lags: np.ndarray, reach: int) -> np.ndarray:
    if name == "exponential":
        return 1e-3 ** (np.abs(lags) / reach)
    if name == "gaussian":
        return np.exp(-0.5 * (2.5 * lags / reach) ** 2)
    angle = np.pi * np.clip(lags / reach, -1, 1)
    return np.sum([a * np.cos(k * angle) for k, a in enumerate(_COSINE_TERMS[name])], axis=0)
