"""Finding the stretches of scanning in the signal, where each begins and ends, and its volumes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from bids_eegfmri.gradient.alignment import follow, refine, volume_template
from bids_eegfmri.gradient.periods import find_pause, find_period, find_slices, loud_samples
from bids_eegfmri.gradient.results import Scan
from bids_eegfmri.gradient.trace import Trace, mean_repeat

Hints = Callable[[float, float], Sequence[float]]  # likely TRs between two times, surest first

_WEAKEST_UV = 15.0  # RMS above 30 Hz; what an earlier correction leaves is below this
_STRONGEST_PUMP_UV = 70.0
_WINDOW_S = 20.0
_MOST_FAILURES = 4


@dataclass(frozen=True)
class FoundScan:
    """A scan, whether its period is a TR, and whether its two ends lie inside the recording."""

    scan: Scan
    is_tr: bool
    start_seen: bool
    stop_seen: bool
    level_uv: float


def find_scans(trace: Trace, hints: Hints, breaks_s: Sequence[float]) -> list[FoundScan]:
    """Every scan, in order of time. No scan reaches across a break in the recording."""
    n = trace.data.shape[1]
    cuts = sorted({0, n, *(min(max(round(at * trace.sfreq), 0), n) for at in breaks_s)})
    found: list[FoundScan] = []
    for low, high in zip(cuts, cuts[1:], strict=False):
        found += _search(trace, low, high, hints, 0.0)
    return sorted(found, key=lambda item: item.scan.start_s)


def _search(trace: Trace, low: int, high: int, hints: Hints, known_uv: float) -> list[FoundScan]:
    """Tries the loudest places in turn; once a scan is found, searches on both sides of it."""
    first = -(-low // trace.bin_size)
    level = trace.level_uv[first : high // trace.bin_size]
    if len(level) * trace.bin_s < 1:
        return []
    window_s = max([_WINDOW_S, *(3 * tr for tr in hints(low / trace.sfreq, high / trace.sfreq))])
    width = round(4 / trace.bin_s)
    sustained = ndimage.uniform_filter1d(level, width, mode="constant")
    for _ in range(_MOST_FAILURES):
        peak = int(np.argmax(sustained))
        if sustained[peak] < max(0.25 * _WEAKEST_UV, 0.02 * known_uv):
            break
        a, b = _loud_stretch(level, peak, trace.bin_s, window_s)
        stretch = (first + a) * trace.bin_size, (first + b) * trace.bin_size
        hints_s = hints(stretch[0] / trace.sfreq, stretch[1] / trace.sfreq)
        found = _scan_at(trace, stretch, low, high, hints_s)
        if found:
            start, stop = (round(t * trace.sfreq) for t in (found.scan.start_s, found.scan.stop_s))
            before = _search(trace, low, start, hints, found.level_uv)
            return [*before, found, *_search(trace, stop, high, hints, found.level_uv)]
        sustained[max(peak - width, 0) : peak + width] = 0
        sustained[a:b] = 0
    return []


def _loud_stretch(level: np.ndarray, peak: int, bin_s: float, window_s: float) -> tuple[int, int]:
    """The bins around the peak that belong to one scan, the gaps of a sparse one included."""
    low = max(peak - round(window_s / bin_s), 0)
    window = level[low : peak + round(window_s / bin_s)]
    loud = low + np.flatnonzero(window >= 0.25 * np.sort(window)[-max(len(window) // 60, 1)])
    gaps = np.diff(loud)
    long = gaps[gaps * bin_s > 0.4]
    recurs = len(long) > 2 or (len(long) == 2 and np.ptp(long) <= 2)
    allowed = 1.3 * np.median(long) if recurs else 0.4 / bin_s
    parts = np.split(loud, np.flatnonzero(gaps > allowed) + 1)
    part = max(parts, key=lambda p: np.count_nonzero(np.abs(p - peak) * bin_s < 2))
    return int(part[0]), int(part[-1]) + 1


def _scan_at(
    trace: Trace, stretch: tuple[int, int], low: int, high: int, hints_s: Sequence[float]
) -> FoundScan | None:
    sfreq = trace.sfreq
    data = trace.read(*stretch)
    if not is_broadband(data, sfreq):
        return None
    found = find_period(data, sfreq, hints_s)
    if found is None:
        return None
    period = found.seconds * sfreq
    n_repeats = int(data.shape[1] / period)
    chain = np.empty(0)
    for share in (0.5, 0.25, 0.75):  # the seed may fall on a movement
        seed = stretch[0] + round(int(share * max(n_repeats - 1, 0)) * period)
        chain = max(chain, follow(trace, seed, period, low, high), key=len)
        if len(chain) >= n_repeats - 1:
            break
    if len(chain) < 2:
        return None
    template = volume_template(trace, chain, int(period))
    if not is_broadband(np.tile(template, 2), sfreq):
        return None
    if template.std() < min(3 * _STRONGEST_PUMP_UV, 0.75 * data.std()):
        return None  # of a pump's unrelated lines, only one or two repeat at any lag
    start, stop = (_edge(trace, chain, period, low, high, at_start=end) for end in (True, False))
    pause, quiet = find_pause((template**2).sum(axis=0), sfreq)
    # The stop comes after the last slice's quiet, and the start after the first one's.
    start_seen, stop_seen = start - low > quiet + 0.005 * sfreq, high - stop > 0.005 * sfreq
    stops_early = stop_seen
    # Beside a dropout the artifact ends, but the scan need not.
    start_seen &= not trace.is_flat(start - 0.3 * sfreq, start - 0.1 * sfreq)
    stop_seen &= not trace.is_flat(stop + 0.1 * sfreq, stop + 0.3 * sfreq)
    if start_seen or (pause is None and not stop_seen):
        phase = start - chain[0]
    elif pause is None:
        phase = stop - chain[-1]
    else:
        phase = start - chain[0] if _near(start - chain[0] - pause, period, sfreq) else pause
    start = start if start - low > 0.005 * sfreq else low
    stop = stop if stops_early else high
    positions = _cover(chain + phase % period, period, start, stop)
    whole = (positions > start - 0.01 * period) & (positions + 0.9 * (period - quiet) < stop)
    if not whole.any() or len(positions) < 2:
        return None
    positions = refine(trace, positions, period, whole)
    if stops_early and whole.sum() > 1:  # again, now that each repeat is one volume
        stop = _edge(trace, positions[whole], period, low, high, at_start=False)
        whole = whole[positions < stop]
        positions = positions[: len(whole)]
    period = float(np.mean(np.diff(positions)))
    template = volume_template(trace, positions[whole], int(period))
    active_s = float(loud_samples((template**2).sum(axis=0)).max(initial=1) / sfreq)
    slices = find_slices(template, sfreq, active_s) or (None, None)
    scan = Scan(positions / sfreq, period / sfreq, start / sfreq, stop / sfreq, active_s, *slices)
    return FoundScan(scan, found.is_tr, start_seen, stop_seen, float(template.std()))


def _near(offset: float, period: float, sfreq: float) -> bool:
    return abs((offset + period / 2) % period - period / 2) < 0.015 * sfreq


def is_broadband(data: np.ndarray, sfreq: float) -> bool:
    """Whether the high frequencies are more than mains hum and a few lines of the pump."""
    n = data.shape[1]
    if n < 16:
        return False
    power = (np.abs(fft.rfft(data * np.hanning(n))) ** 2).mean(axis=0) * 2 / (0.375 * n * n)
    hz = fft.rfftfreq(n, 1 / sfreq)
    width = max(1.0, 2 * sfreq / n)
    power[hz < min(25, 0.1 * sfreq)] = 0
    total = power.sum()
    without_hum = [power * (np.abs(hz - f * np.round(hz / f)) > width) for f in (50, 60)]
    power = min(without_hum, key=np.sum)
    if power.sum() < max(_WEAKEST_UV**2, 0.01 * total):
        return False
    left = []
    for _ in range(4):
        power[np.abs(hz - hz[np.argmax(power)]) < width] = 0
        left.append(power.sum())
    return bool(left[0] > _STRONGEST_PUMP_UV**2 or left[-1] > _WEAKEST_UV**2 / 2)


def _edge(
    trace: Trace, chain: np.ndarray, period: float, low: int, high: int, *, at_start: bool
) -> int:
    """The sample at which the artifact begins or ends, by least squares.

    Of equally good samples the latest is taken: there the slice before has died down the most.
    """
    near = chain[:8] if at_start else chain[::-1][:8]
    donors = near[1:-1] if len(near) > 3 else near[1:]
    slots = near[0] + period * (np.arange(-1, 2) if at_start else np.arange(0, 3))
    bounds = np.ceil(slots).astype(int)
    pieces = list(zip(slots, bounds, bounds[1:], strict=False))
    repeats = np.array(
        [
            np.hstack([mean_repeat(trace.read, [donor + a - slot], b - a) for slot, a, b in pieces])
            for donor in donors
        ]
    )
    first, last = max(int(bounds[0]), low), min(int(bounds[-1]), high)
    repeats = repeats[:, :, first - bounds[0] : last - bounds[0]].astype(np.float64)
    model, observed = repeats.mean(axis=0), trace.read(first, last)
    loudness = (repeats**2).sum(axis=1).mean(axis=0)
    tolerance = 1e-4 * loudness.mean() * 0.06 * trace.sfreq
    # The part of the outermost repeat that is surely artifact shows how well the model fits.
    share = np.cumsum(loudness) / (loudness.sum() + 1e-30)
    sure = share > 0.85 if at_start else share < 0.15
    if ((observed - model)[:, sure] ** 2).sum() < 0.05 * loudness[sure].sum():
        # What only resembles the EEG of the few repeats must not count as artifact.
        noise = np.median(((observed - model)[:, sure] ** 2).sum(axis=0))
        gain = np.cumsum(((2 * observed - model) * model).sum(axis=0) - at_start * noise)
    else:  # aliasing or jitter leaves only the loudness to go by
        width = max(round(0.004 * trace.sfreq), 3)
        heard = ndimage.maximum_filter1d((observed**2).sum(axis=0), width)
        gain = np.cumsum(np.minimum(heard, loudness) - 0.3 * loudness - 0.02 * loudness.mean())
    gain = np.concatenate([[0], -gain if at_start else gain])
    latest = first + int(np.flatnonzero(gain >= gain.max() - tolerance)[-1])
    return latest if latest == high else max(latest - round(0.0005 * trace.sfreq), low)


def _cover(chain: np.ndarray, period: float, start: int, stop: int) -> np.ndarray:
    """The chain, lengthened or shortened so that its repeats cover ``start:stop``."""
    steps = period * np.arange(1, 4)
    positions = np.concatenate([chain[0] - steps[::-1], chain, chain[-1] + steps])
    slack = 0.01 * period
    return positions[(positions + period > start + slack) & (positions < stop - slack)]
