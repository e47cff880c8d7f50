"""Channels and stretches in which the amplifier was saturated or recorded nothing."""

from dataclasses import dataclass

import numpy as np

from bids_eegfmri.common.events import Event
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.signals import Channels, SignalSource
from bids_eegfmri.gradient.decimation import Decimated

_BAD_SHARE = 0.1  # of the recording; beyond it, giving up the channel loses less than the time
_LOWEST_RAIL_UV = 1000.0


@dataclass(frozen=True)
class Health:
    """``flat`` and ``clipped`` are (channels, windows); ``bounds_s`` are the windows' edges."""

    flat: np.ndarray
    clipped: np.ndarray
    bounds_s: np.ndarray
    bad: dict[str, str]
    spans: list[Event]


def check_health(
    source: SignalSource, channels: Channels, decimated: Decimated, record: StepRecord
) -> Health:
    flat = decimated.lowest == decimated.highest
    clipped = np.zeros_like(flat)
    measured = channels.picks("eeg", "eog", "ecg", "emg", "loop")
    for pick in measured:
        for side, extremes in enumerate((decimated.lowest[pick], decimated.highest[pick])):
            limit = np.nan if channels.clip_uv is None else channels.clip_uv[pick, side]
            clipped[pick] |= _at_rail(source, pick, extremes, side, limit, decimated.bounds)
    eeg = channels.picks("eeg", good_only=True)
    recorded = ~flat[measured].all(axis=0)  # a gap in all channels is no fault of any one
    bad = {}
    for pick in measured:
        if not recorded.any() or (flat & ~clipped)[pick, recorded].mean() > _BAD_SHARE:
            bad[channels.names[pick]] = "flat"
        elif clipped[pick, recorded].mean() > _BAD_SHARE:
            bad[channels.names[pick]] = "saturated"
    lost = [pick for pick in eeg if channels.names[pick] in bad]
    for reason in ("flat", "saturated"):
        names = [name for name, why in bad.items() if why == reason and name not in channels.bad]
        if names:
            (record.severe if 2 * len(lost) > len(eeg) else record.warn)(
                f"Marked bad because {reason} for much of the recording: {', '.join(names)}."
            )
    kept = [pick for pick in eeg if pick not in lost]
    bounds_s = decimated.bounds / source.sfreq
    # A flat stretch begins and ends within the windows next to it.
    stuck = _widened((flat & clipped)[kept].any(axis=0))
    spans = window_spans(clipped[kept].any(axis=0) | stuck, bounds_s, "BAD_saturation")
    spans += window_spans(_widened((flat & ~clipped)[kept].any(axis=0)), bounds_s, "BAD_flat")
    if spans:
        record.warn(
            f"{sum(span.duration_s for span in spans):.1f} s in which an EEG channel is saturated "
            "or flat are marked bad and kept out of the templates."
        )
    return Health(flat, clipped, bounds_s, bad | channels.bad, spans)


def window_spans(mask: np.ndarray, bounds_s: np.ndarray, label: str) -> list[Event]:
    """A span for each stretch of True, a window longer on both sides for the filters' reach."""
    edges = np.flatnonzero(np.diff(_widened(mask).astype(np.int8), prepend=0, append=0))
    return [Event(float(a), float(b - a), label) for a, b in bounds_s[edges].reshape(-1, 2)]


def fill_flat(
    data: np.ndarray, sfreq: float, channels: Channels, health: Health, values: np.ndarray
) -> None:
    """Replaces, in place, the stretches in which nothing was recorded and no artifact either.

    Good EEG gets a straight line, as any later filter would spread a step to zero or to the
    rail far beyond the span marked bad. Others get back their ``values`` (channels, windows).
    """
    bounds = np.round(health.bounds_s * sfreq).astype(int)
    bounds[-1] = data.shape[1]
    good = channels.picks("eeg", good_only=True)
    for pick in np.flatnonzero(health.flat.any(axis=1)):
        lost = np.repeat(_widened(_widened(health.flat[pick])), np.diff(bounds))
        if pick in good and not lost.all():
            known = np.flatnonzero(~lost)
            data[pick, lost] = np.interp(np.flatnonzero(lost), known, data[pick, known])
        else:
            flat = np.repeat(health.flat[pick], np.diff(bounds))
            data[pick, flat] = np.repeat(values[pick], np.diff(bounds))[flat]


def _widened(mask: np.ndarray) -> np.ndarray:
    return np.convolve(mask, np.ones(3))[1:-1] > 0


def _at_rail(
    source: SignalSource,
    pick: int,
    extremes: np.ndarray,
    side: int,
    limit: float,
    bounds: np.ndarray,
) -> np.ndarray:
    """The windows that reach the file's limit, or an extreme at which the signal sticks."""
    rail = extremes.max() if side else extremes.min()
    hits = extremes == rail
    if limit != 0 and abs(rail - limit) <= 1e-4 * abs(limit) and abs(limit) >= _LOWEST_RAIL_UV:
        return hits
    if (rail if side else -rail) >= _LOWEST_RAIL_UV and hits.sum() > 1:
        for index in np.flatnonzero(hits)[:3]:
            stuck = source.read(int(bounds[index]), int(bounds[index + 1]), [pick])[0] == rail
            if np.any(stuck[2:] & stuck[1:-1] & stuck[:-2]):
                return hits
        # Peaks too brief to stick still pile up at one value, with few just short of it.
        counts = np.unique(
            extremes[~hits & (np.abs(extremes - rail) < 0.5 * abs(rail))], return_counts=True
        )[1]
        short = np.count_nonzero(np.abs(extremes - rail) < 3) - hits.sum()
        if hits.sum() >= 10 * max(short + 1, counts.max(initial=0)):
            return hits
    return np.zeros(len(extremes), dtype=bool)
