"""R peaks from one ECG lead, of either polarity and whatever the field adds after the QRS."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from bids_eegfmri.heartbeat import rhythm
from bids_eegfmri.heartbeat.matching import RATE_HZ, PulseFilter
from bids_eegfmri.heartbeat.traces import (
    band_pass,
    cut,
    lags,
    nearest,
    peak_near,
    running_median,
    smooth,
    vertex,
)
from bids_eegfmri.heartbeat.tracking import MIN_BEATS, discover, follow

_PULSE_S = 0.02
_QRS_S = 0.06
_SAME_SHAPE = 0.7
_ODD_BEAT_LOG_ODDS = 4.0


@dataclass(frozen=True)
class RPeaks:
    """``odd`` marks beats of another shape than the usual one, such as ventricular ones."""

    times_s: np.ndarray
    log_odds: np.ndarray
    odd: np.ndarray
    snr: float
    inverted: bool


def find_r_peaks(ecg: np.ndarray, sfreq: float, tr_s: float | None = None) -> RPeaks | None:
    """Follow the whole beat, which is safe, and only then ask where in it the R peak is."""
    if len(ecg) < 2 * sfreq or np.ptp(ecg) == 0:
        return None
    step = max(1, int(sfreq // 500))
    ecg, sfreq = band_pass(ecg - np.median(ecg), sfreq, 1.0, 40.0)[::step], sfreq / step
    step = max(1, round(sfreq / RATE_HZ))
    coarse = _views(ecg[::step], sfreq / step)
    examples_s = discover(coarse, sfreq / step, _PULSE_S, tr_s)
    if examples_s is None:
        return None
    track = follow(PulseFilter(coarse, sfreq / step, _PULSE_S), examples_s)
    if track is None:
        return None
    qrs_s, apex_s, inverted = _locate_r(ecg, sfreq, track.times_s)
    times_s, likeness, misfit = _align_qrs(ecg, sfreq, track.times_s + qrs_s)
    times_s += apex_s - qrs_s
    odd = (likeness < _SAME_SHAPE) | (misfit > max(0.5, 2.5 * np.median(misfit)))
    # Where most beats are unlike the usual one, the lead has failed.
    sound = running_median(likeness, 9) > 0.5
    keep = sound | (likeness > 0.95)
    times_s, odds, odd = times_s[keep], track.log_odds[keep], odd[keep]
    if (~odd).sum() < MIN_BEATS:
        return None
    extra_s, early = _odd_beats(ecg, sfreq, times_s[~odd])
    reach_s = max(rhythm.REFRACTORY_S, 0.55 * float(np.median(np.diff(times_s))))
    # A burst that comes on time beside a misshapen beat is noise on that beat.
    extra_s = extra_s[early | (np.abs(times_s[nearest(extra_s, times_s)] - extra_s) > reach_s)]
    if len(extra_s):
        keep = ~odd | (np.abs(extra_s[nearest(times_s, extra_s)] - times_s) > reach_s)
        times_s = np.concatenate([times_s[keep], extra_s])
        odds = np.concatenate([odds[keep], np.full(len(extra_s), _ODD_BEAT_LOG_ODDS)])
        odd = np.concatenate([odd[keep], np.ones(len(extra_s), dtype=bool)])
    order = np.argsort(times_s)
    # A misshapen beat at an edge is half of one whose R lies beyond it.
    inside_s = np.minimum(times_s, (len(ecg) - 1) / sfreq - times_s)
    order = order[(inside_s > np.where(odd, 0.025, 0))[order]]
    if len(order) < MIN_BEATS:
        return None
    return RPeaks(times_s[order], odds[order], odd[order], float(np.median(track.snr)), inverted)


def _views(ecg: np.ndarray, sfreq: float) -> np.ndarray:
    """The waveform, and the size of its sharp parts, which stays when their shape changes."""
    sharp = np.sqrt(np.maximum(smooth(band_pass(ecg, sfreq, 10.0, 35.0) ** 2, sfreq, 0.05), 0))
    views = np.stack([band_pass(ecg, sfreq, 2.0, 40.0), band_pass(sharp, sfreq, 2.0, 20.0)])
    return views / (np.percentile(np.abs(views), 90, axis=1, keepdims=True) + 1e-12)


def _locate_r(ecg: np.ndarray, sfreq: float, beats_s: np.ndarray) -> tuple[float, float, bool]:
    """The time from the beats to their QRS and to its largest wave, and whether that is a dip.

    The flow of blood in the field adds waves that may be taller than R, but they come later and
    are blunter: the QRS is the first of the mean beat's sharp parts.
    """
    offsets = lags(sfreq, -0.8, 0.8)
    mean = cut(ecg, sfreq, beats_s[:: 1 + len(beats_s) // 1000], offsets).mean(axis=0)
    sharp = np.abs(signal.hilbert(band_pass(mean, sfreq, 22.0, 45.0)))
    interval_s = float(np.median(np.diff(beats_s)))
    top = int(np.argmax(sharp * (np.abs(offsets) < 0.55 * interval_s * sfreq)))
    peaks = signal.find_peaks(sharp, height=0.55 * sharp[top], prominence=0.25 * sharp[top])[0]
    qrs = peaks[peaks >= top - min(0.35, 0.45 * interval_s) * sfreq].min(initial=top)
    waves = []
    for sign in (1, -1):
        index, found = signal.find_peaks(sign * mean, prominence=0, wlen=round(0.1 * sfreq))
        waves += [
            (size, at, sign)
            for at, size in zip(index, found["prominences"], strict=True)
            if abs(at - qrs) <= 0.05 * sfreq
        ]
    _, at, sign = max(waves, default=(0, qrs, 1))
    apex = vertex(sign * mean, np.array([at]))[0]
    return offsets[qrs] / sfreq, (apex + offsets[0]) / sfreq, sign < 0


def _align_qrs(ecg: np.ndarray, sfreq: float, beats_s: np.ndarray) -> tuple[np.ndarray, ...]:
    """R peaks timed by the QRS alone, with its correlation and relative misfit to the usual."""
    qrs = band_pass(ecg, sfreq, 8.0, 35.0)
    offsets = lags(sfreq, -_QRS_S, _QRS_S)
    window = signal.windows.tukey(len(offsets), 0.5)
    model = np.median(cut(qrs, sfreq, beats_s, offsets), axis=0) * window
    match = np.correlate(qrs, (model * window).astype(np.float32), "same")
    moves_s = peak_near(match, sfreq, beats_s, 0.035) - beats_s
    beats_s = beats_s + moves_s - np.median(moves_s)
    epochs = cut(qrs, sfreq, beats_s, offsets) * window
    size = np.linalg.norm(model) + 1e-20
    likeness = epochs @ model / (np.linalg.norm(epochs, axis=1) * size + 1e-20)
    # The usual beat's size drifts with breathing and posture.
    local = running_median(epochs @ model / size**2, 9).clip(0.1)
    return beats_s, likeness, np.linalg.norm(epochs / local[:, None] - model, axis=1) / size


def _odd_beats(ecg: np.ndarray, sfreq: float, usual_s: np.ndarray) -> tuple[np.ndarray, ...]:
    """Lone bursts of a QRS's size that the usual beats do not explain, and which come early."""
    wide = band_pass(ecg, sfreq, 4.0, 25.0)
    interval_s = float(np.median(np.diff(usual_s)))
    offsets = lags(sfreq, -0.1, min(0.45, interval_s - 0.1))
    mean = np.median(cut(wide, sfreq, usual_s[:: 1 + len(usual_s) // 1000], offsets), axis=0)
    train = np.zeros(len(wide))
    train[np.clip(np.rint(usual_s * sfreq).astype(int), 0, len(wide) - 1)] = 1
    rest = wide - signal.oaconvolve(train, mean)[-offsets[0] :][: len(wide)]
    size = np.sqrt(np.maximum(smooth(rest**2, sfreq, 0.1), 0))
    size[[0, -1]] = 0  # so that a burst that an edge cuts has a peak
    qrs_size = np.sqrt(np.mean(mean[np.abs(offsets) <= 0.05 * sfreq] ** 2))
    end_s = len(wide) / sfreq
    ends_in_pause = end_s - usual_s[-1] > 1.2 * interval_s
    edges = np.concatenate([[-np.inf], usual_s, [end_s + 0.3 if ends_in_pause else np.inf]])
    usual = rhythm.usual_interval(usual_s, edges[1:].clip(max=usual_s[-1]))
    found = []
    for before, after, interval in zip(edges[:-1], edges[1:], usual, strict=True):
        # At the recording's ends no pause can show, so only a beat that is due counts.
        at_end = np.isinf(after - before)
        clear_s = 0.75 * interval if at_end else float(np.clip(0.45 * interval, 0.2, 0.35))
        start = round(max(before + clear_s, 0) * sfreq)
        stop = round(min(after - clear_s, end_s) * sfreq)
        part = size[start : max(stop, start)]
        if not 0.05 * sfreq < len(part) < 4 * interval * sfreq or part.max() < 0.45 * qrs_size:
            continue
        height = max(0.4 * part.max(), 0.45 * qrs_size)
        peaks = signal.find_peaks(part, height=height, prominence=0.15 * height)[0]
        around = size[max(start - round(sfreq), 0) : stop + round(sfreq)]
        if not len(peaks) or part.max() < 3 * np.percentile(around, 30):
            continue
        # As in the usual beat, a taller wave may follow the QRS.
        time = (start + peaks[0]) / sfreq
        found.append((time, after - before > 1.4 * interval, time - before < 0.85 * interval))
    if not found:
        return np.empty(0), np.empty(0, dtype=bool)
    found_s, pauses, early = map(np.array, zip(*found, strict=True))
    found_s = np.array([_first_wave(rest, sfreq, time) for time in found_s])
    keep = pauses | _recurrent(rest, sfreq, found_s, len(usual_s))
    # What is left of a beat before the recording is a lone burst too, but no QRS.
    outer = np.flatnonzero((found_s < usual_s[0]) | (found_s > usual_s[-1]) & ~ends_in_pause)
    keep[outer] &= _like_usual(ecg, sfreq, found_s[outer], usual_s)
    return found_s[keep], early[keep]


def _first_wave(rest: np.ndarray, sfreq: float, burst_s: float) -> float:
    """The first of a burst's large waves; a ventricular beat's S is often deeper than its R."""
    start = max(round((burst_s - 0.11) * sfreq), 0)
    sizes = np.abs(rest[start : round((burst_s + 0.07) * sfreq) + 1])
    peaks = signal.find_peaks(sizes, 0.6 * sizes.max())[0]
    return (
        float(start + vertex(sizes, peaks[:1] if len(peaks) else sizes.argmax(keepdims=True))[0])
        / sfreq
    )


def _like_usual(
    ecg: np.ndarray, sfreq: float, times_s: np.ndarray, usual_s: np.ndarray
) -> np.ndarray:
    """Whether the tips have the usual QRS's slopes; so brief a window fits beside an edge."""
    offsets = lags(sfreq, -0.025, 0.025)
    model = np.diff(np.median(cut(ecg, sfreq, usual_s[:200], offsets), axis=0))
    misfits = np.diff(cut(ecg, sfreq, times_s, offsets)) - model
    return np.linalg.norm(misfits, axis=1) < 0.45 * np.linalg.norm(model)


def _recurrent(rest: np.ndarray, sfreq: float, times_s: np.ndarray, n_usual: int) -> np.ndarray:
    """Bursts of one shape that follow many of the usual beats, as in bigeminy."""
    epochs = cut(rest, sfreq, times_s, lags(sfreq, -0.1, 0.2))
    epochs /= np.linalg.norm(epochs, axis=1, keepdims=True) + 1e-20
    model = np.median(epochs, axis=0)
    alike = epochs @ model > 0.9 * np.linalg.norm(model)
    return alike & (alike.sum() >= max(10, 0.3 * n_usual))
