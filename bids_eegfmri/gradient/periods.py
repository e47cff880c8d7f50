"""The volume and slice periods, read from the artifact's autocorrelation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from bids_eegfmri.common.resampling import resample

_SHORTEST_SLICE_S = 0.02
_LONGEST_SLICE_S = 0.3
_SHORTEST_VOLUME_S = 0.2
_SEARCH_HZ = 1000.0
_UPSAMPLING = 8
_STAND_IN_S = 1.5
_LOUDNESS_S = 0.003


@dataclass(frozen=True)
class Period:
    """``is_tr`` is False for a group of slices that stands in for a TR that cannot be seen."""

    seconds: float
    is_tr: bool


@dataclass(frozen=True)
class _Repeats:
    """The lags at which a signal resembles itself, 1 minus the correlation there, and the best."""

    lags_s: np.ndarray
    deficits: np.ndarray
    own_s: float
    own_deficit: float
    pauses: bool

    def nearest(self, hint_s: float) -> float | None:
        lag_s = float(self.lags_s[np.argmin(np.abs(self.lags_s - hint_s))])
        return lag_s if same_period(lag_s, hint_s) else None

    def confirm(self, hint_s: float, sfreq: float) -> float | None:
        """The lag at the hint, unless a pause too brief to see puts the volumes elsewhere."""
        lag_s = self.nearest(hint_s)
        if lag_s is None or (deficit := self.deficits[self.lags_s == lag_s][0]) > 0.6:
            return None
        # Aliased content repeats only at whole samples, which makes a true TR look worse.
        may_alias = abs(lag_s * sfreq - round(lag_s * sfreq)) > 0.02
        as_good = deficit <= 5 * self.own_deficit + 0.004
        multiple = round(self.own_s / hint_s)
        divides = same_period(multiple * lag_s, self.own_s)
        if self.pauses and self.own_s > min(0.6 * hint_s, 2 * _LONGEST_SLICE_S):
            return lag_s if divides and (multiple == 1 or may_alias or as_good) else None
        return lag_s if as_good or may_alias or divides or self.own_s <= _LONGEST_SLICE_S else None


def same_period(first_s: float, second_s: float) -> bool:
    """Whether two periods differ by no more than two clocks and a rounded header do."""
    return abs(first_s - second_s) <= 0.002 + 0.002 * max(first_s, second_s)


def find_period(data: np.ndarray, sfreq: float, hints_s: Sequence[float]) -> Period | None:
    """The TR of a stretch of scanning: the first hint that the signal bears out, else its own.

    The artifact nearly repeats after every slice, and fully only after a volume, provided that
    the sequence pauses between volumes.
    """
    source_sfreq = sfreq
    if sfreq > _SEARCH_HZ:
        data, sfreq = resample(data, sfreq, _SEARCH_HZ), _SEARCH_HZ
    wave = _repeats(data, sfreq)
    # Aliasing and jitter spoil the waveform's repeats, but not those of its loudness.
    power = (data**2).sum(axis=0)
    loudness = ndimage.gaussian_filter1d(np.sqrt(power), max(_LOUDNESS_S * sfreq, 1))
    outline = _repeats(loudness[None] - loudness.mean(), sfreq)
    views = [view for view in (wave, outline) if view]
    hinted = [view.nearest(hint_s) for hint_s in hints_s for view in views]
    for lag_s in [*hinted, *(view.own_s for view in views[::-1])]:
        if lag_s and find_pause(_folded(power, lag_s * sfreq), sfreq)[0] is not None:
            return Period(lag_s, True)
    if wave is None:
        return None
    for hint_s in hints_s:
        if period_s := wave.confirm(hint_s, source_sfreq):
            return Period(period_s, True)
    if wave.pauses and wave.own_s > 2 * _LONGEST_SLICE_S:
        return Period(wave.own_s, True)
    target_s = wave.own_s * max(round(_STAND_IN_S / wave.own_s), 1)
    return Period(float(wave.lags_s[np.argmin(np.abs(wave.lags_s - target_s))]), False)


def find_pause(power: np.ndarray, sfreq: float) -> tuple[int | None, int]:
    """In one period's power, where a quiet ends that outlasts all others, and its length."""
    loud = loud_samples(power)
    if len(loud) < 2:
        return None, 0
    gaps = np.diff(loud, prepend=loud[-1] - len(power))
    second, longest = np.argsort(gaps)[-2:]
    stands_out = gaps[longest] - gaps[second] > max(0.002 * sfreq, 2, 0.05 * gaps[longest])
    several_slices = len(power) > _SHORTEST_VOLUME_S * sfreq
    return (int(loud[longest]) if stands_out and several_slices else None), int(gaps[longest])


def loud_samples(power: np.ndarray) -> np.ndarray:
    return np.flatnonzero(power > 0.02 * np.quantile(power, 0.995) + np.quantile(power, 0.05))


def _folded(power: np.ndarray, period: float) -> np.ndarray:
    starts = np.round(np.arange(0, len(power) - period, period)[:8]).astype(int)
    return power[starts[:, None] + np.arange(int(period))].mean(axis=0)


def find_slices(template: np.ndarray, sfreq: float, active_s: float) -> tuple[float, int] | None:
    """The period and number of the slices, or multiband groups, in one volume's artifact."""
    lags_s, deficits = _peaks(template[:, : round(active_s * sfreq) + 1], sfreq)
    short = lags_s <= _LONGEST_SLICE_S
    if not short.any() or deficits[short].min() > 0.5:
        return None
    first_s = lags_s[np.argmax(deficits <= deficits[short].min() + 0.25)]
    period_s = float(lags_s[np.argmin(np.where(lags_s < 1.4 * first_s, deficits, np.inf))])
    for count in (2, 4, 8, 16):
        near_s = lags_s[np.argmin(np.abs(lags_s - count * period_s))]
        if abs(near_s - count * period_s) < 0.002:
            period_s = float(near_s / count)
    most = int(template.shape[1] / sfreq / period_s + 0.2)
    energy = np.cumsum((template.astype(np.float64) ** 2).sum(axis=0))
    edges = np.arange(most + 1) * period_s * sfreq
    slots = np.diff(np.interp(edges, np.arange(len(energy)), energy))
    return period_s, int(np.flatnonzero(slots >= 0.3 * np.median(slots[:3]))[-1]) + 1


def _peaks(data: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """The lags at which the signal resembles itself, and 1 minus the correlation there."""
    if sfreq > _SEARCH_HZ:
        data, sfreq = resample(data, sfreq, _SEARCH_HZ), _SEARCH_HZ
    n = data.shape[1]
    size = fft.next_fast_len(2 * n, real=True)
    power = (np.abs(fft.rfft(data.astype(np.float64), size)) ** 2).sum(axis=0)
    lags = np.arange(int(0.55 * n * _UPSAMPLING)) / _UPSAMPLING
    if len(lags) < 3:
        return np.empty(0), np.empty(0)
    product = fft.irfft(power, size * _UPSAMPLING)[: len(lags)] * _UPSAMPLING
    energy = np.concatenate([[0], np.cumsum((data.astype(np.float64) ** 2).sum(axis=0))])
    head = np.interp(n - lags, np.arange(n + 1), energy)
    tail = energy[-1] - np.interp(lags, np.arange(n + 1), energy)
    r = product / np.maximum(np.sqrt(head * tail), 0.1 * energy[-1] + 1e-30)
    highest = ndimage.maximum_filter1d(r, round(_SHORTEST_SLICE_S * sfreq * _UPSAMPLING))
    at = np.flatnonzero((r == highest) & (r > 0.2) & (lags >= _SHORTEST_SLICE_S * sfreq))
    at = at[at < len(r) - 1]
    slope = (r[at + 1] - r[at - 1]) / 2
    shift = slope / np.maximum(2 * r[at] - r[at - 1] - r[at + 1], 1e-12)
    return (at + shift) / _UPSAMPLING / sfreq, np.maximum(1 - r[at] - slope * shift / 2, 0)


def _repeats(data: np.ndarray, sfreq: float) -> _Repeats | None:
    lags_s, deficits = _peaks(data, sfreq)
    if not len(lags_s) or deficits.min() > 0.5:
        return None
    own = _shortest_repeat(lags_s, deficits)
    inner = deficits[lags_s < 0.9 * lags_s[own]]
    pauses = len(inner) > 2 and inner.min() > max(0.004, 4 * deficits[own])
    # After a pause of any length but a whole slice's, most shorter lags are far out of step.
    if len(inner) > 6 and inner.min() > deficits[own]:
        pauses |= np.median(inner) > max(5 * deficits[own], 0.1)
    return _Repeats(lags_s, deficits, float(lags_s[own]), float(deficits[own]), bool(pauses))


def _shortest_repeat(lags_s: np.ndarray, deficits: np.ndarray) -> int:
    best = int(np.argmax(deficits <= 1.5 * deficits.min() + 2e-4))
    for parts in range(min(int(lags_s[best] / _LONGEST_SLICE_S), 40), 1, -1):
        near = int(np.argmin(np.abs(lags_s - lags_s[best] / parts)))
        earlier = deficits[:near]
        if (
            abs(lags_s[near] - lags_s[best] / parts) < 5e-4
            and len(earlier) > 2
            and deficits[near] < 0.35 * np.median(earlier)
        ):
            return near
    return best
