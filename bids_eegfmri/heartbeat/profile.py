"""The pulse artifact's delay, time course and maps (Del Castello 2016, sections 3.2.3 to 3.2.6).

Departures: a beat's artifact peak is timed by its whole waveform on all channels, not by the
highest sample of Cz; the EEG is band-passed; beats in bad spans or movements are left out; and a
run's principal components are those of its whole mean beat.
"""

from collections.abc import Sequence

import numpy as np
from scipy import signal as dsp

from bids_eegfmri.common.events import Event, span_mask
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.signals import Signal
from bids_eegfmri.heartbeat import rhythm
from bids_eegfmri.heartbeat.results import BcgProfile, Beats
from bids_eegfmri.heartbeat.sites import directions
from bids_eegfmri.heartbeat.traces import lags, mean_wave

REFERENCE = (
    "Del Castello M (2016). Analysis of electroencephalography signals collected in a magnetic "
    "resonance environment: characterisation of the ballistocardiographic artefact. "
    "Master's thesis, University of Bologna."
)
N_PEAKS = 5
_EPOCH_S = (-0.1, 0.6)
_MAX_BEATS = 600
_MIN_BEATS = 3
_N_COMPONENTS = 5
_METRICS_HZ = 100.0


def characterise(
    signal: Signal, beats: Beats, bad_spans: Sequence[Event] = ()
) -> BcgProfile | None:
    """The profile of the uncleaned artifact; None without a few whole beats on good channels."""
    picks = signal.channels.picks("eeg", good_only=True)
    starts = _typical_beats(signal, picks, beats.onsets_s, bad_spans) if picks else np.empty(0)
    if len(starts) < _MIN_BEATS:
        return None
    times_s, mean = mean_wave(signal, picks, starts / signal.sfreq, _EPOCH_S, 40.0)
    rms = np.sqrt((mean**2).mean(axis=0))
    peaks, found = dsp.find_peaks(rms * (times_s > 0), prominence=0.03 * rms.max())
    peaks = np.sort(peaks[np.argsort(-found["prominences"])[:N_PEAKS]])
    components, explained = principal_maps(mean.T)
    delay_s = beats.bcg_peak_s - beats.r_peak_s
    rr_s = np.diff(
        np.where(np.isnan(beats.r_peak_s), beats.onsets_s, beats.r_peak_s), prepend=np.nan
    )
    rr_s[rr_s > rhythm.GAP * rhythm.usual_interval(beats.onsets_s, beats.onsets_s)] = np.nan
    profile = BcgProfile(
        times_s=times_s,
        mean_beat_uv=mean,
        names=tuple(signal.channels.names[i] for i in picks),
        directions=directions(signal.channels, picks),
        rms_uv=rms,
        peak_times_s=times_s[peaks],
        peak_maps_uv=mean[:, peaks].T,
        components=components[:_N_COMPONENTS],
        explained=explained[:_N_COMPONENTS],
        delay_s=delay_s,
        rr_s=rr_s,
        inliers=within_fences(delay_s) & np.isfinite(rr_s),
        record=StepRecord("bcg_profile", "mean beat", references=[REFERENCE]),
    )
    _describe(profile, len(starts))
    return profile


def within_fences(values: np.ndarray) -> np.ndarray:
    """Tukey's rule: no further than 1.5 interquartile ranges beyond the quartiles."""
    if not np.isfinite(values).any():
        return np.zeros(len(values), dtype=bool)
    low, high = np.nanpercentile(values, [25, 75])
    return (values >= low - 1.5 * (high - low)) & (values <= high + 1.5 * (high - low))


def correlation(x: np.ndarray, y: np.ndarray) -> tuple[float | None, float | None]:
    """Pearson's r and its two-sided p; None where there is too little to correlate."""
    from scipy.stats import pearsonr

    if len(x) < 3 or min(np.ptp(x), np.ptp(y)) < 1e-9:
        return None, None
    r, p = pearsonr(x, y)
    return float(r), float(p)


def principal_maps(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit components of (maps, channels), largest value positive, and their shares of power."""
    _, sizes, components = np.linalg.svd(maps, full_matrices=False)
    largest = components[np.arange(len(components)), np.abs(components).argmax(axis=1)]
    return components * np.sign(largest)[:, None], sizes**2 / max((sizes**2).sum(), 1e-30)


def _typical_beats(
    signal: Signal, picks: list[int], onsets_s: np.ndarray, bad_spans: Sequence[Event]
) -> np.ndarray:
    """The samples of beats that are whole, outside bad spans and of ordinary size."""
    n_samples = signal.data.shape[1]
    first, last = lags(signal.sfreq, *_EPOCH_S)[[0, -1]]
    bad = span_mask(bad_spans, signal.sfreq, n_samples)
    starts = np.rint(onsets_s * signal.sfreq).astype(int)
    starts = starts[(starts + first >= 0) & (starts + last < n_samples)]
    starts = starts[[not bad[start + first : start + last].any() for start in starts]]
    starts = starts[:: 1 + len(starts) // _MAX_BEATS]
    if not len(starts):
        return starts
    step = max(1, round(signal.sfreq / 50))
    sizes = np.array([signal.data[picks, s + first : s + last : step].std(axis=1) for s in starts])
    sizes = np.linalg.norm(sizes, axis=1)
    return starts[sizes <= 2.5 * np.median(sizes)]


def _describe(profile: BcgProfile, n_beats: int) -> None:
    delay_s, rr_s = profile.delay_s[profile.inliers], profile.rr_s[profile.inliers]
    r, p = correlation(rr_s, delay_s)
    known = len(delay_s) > 1
    grid_s = lags(_METRICS_HZ, 0, _EPOCH_S[1]) / _METRICS_HZ
    coarse = np.array([np.interp(grid_s, profile.times_s, row) for row in profile.mean_beat_uv])
    profile.record.description = (
        "The artifact was characterised by its delay from the R peak, its RMS over channels and "
        "its maps at the RMS peaks (Del Castello, 2016)."
    )
    profile.record.metrics.update(
        n_beats_averaged=n_beats,
        peak_rms_uv=float(profile.rms_uv.max()),
        delay_ms=1000 * float(delay_s.mean()) if known else None,
        delay_sd_ms=1000 * float(delay_s.std(ddof=1)) if known else None,
        n_delay_outliers=int(
            (np.isfinite(profile.delay_s) & ~within_fences(profile.delay_s)).sum()
        ),
        rr_ms=1000 * float(rr_s.mean() if known else np.nanmedian(profile.rr_s)),
        delay_rr_r=r,
        delay_rr_p=p,
        two_components_explained=float(profile.explained[:2].sum()),
        explained=_rounded(profile.explained, 4),
        peak_times_s=_rounded(profile.peak_times_s, 4),
        mean_beat={
            "names": list(profile.names),
            "directions": [
                _rounded(row, 3) if np.isfinite(row).all() else None for row in profile.directions
            ],
            "times_s": _rounded(grid_s, 3),
            "values_uv": _rounded(coarse, 2),
        },
    )


def _rounded(values: np.ndarray, digits: int) -> list:
    return np.round(values.astype(float), digits).tolist()
