"""Figures and warnings about a series of beats."""

from collections.abc import Sequence

import numpy as np

from bids_eegfmri.common.events import Event, span_mask
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.heartbeat import rhythm
from bids_eegfmri.heartbeat.fusion import Series

_MASK_HZ = 20.0


def summarise_beats(
    beats: Series, duration_s: float, bad_spans: Sequence[Event], record: StepRecord
) -> None:
    onsets_s = beats.onsets_s
    intervals = np.diff(onsets_s)
    usual = rhythm.usual_interval(onsets_s, onsets_s[1:])
    normal = intervals < rhythm.GAP * usual
    bridged = int((beats.source == "eeg").sum())
    missing_s = _missing_s(onsets_s, duration_s, bad_spans)
    record.metrics.update(
        n_beats=len(onsets_s),
        beats_by_source={
            name: int((beats.source == name).sum()) for name in sorted(set(beats.source.tolist()))
        },
        heart_rate_bpm=float(60 / intervals[normal].mean()),
        rr_sd_ms=float(1000 * intervals[normal].std()),
        n_premature=int((intervals < 0.8 * usual).sum()),
        n_odd_shape=int(beats.odd.sum()),
        without_beats_s=missing_s,
    )
    if 0 < bridged < len(onsets_s):
        tell = record.warn if bridged > max(5, 0.05 * len(onsets_s)) else record.info
        tell(f"The ECG lacks {bridged} of {len(onsets_s)} beats; they were found in the EEG.")
    if missing_s > max(3.0, 0.02 * duration_s):
        tell = record.severe if missing_s > 0.2 * duration_s else record.warn
        start_s, stop_s = max(rhythm.gaps(onsets_s, duration_s), key=lambda gap: gap[1] - gap[0])
        tell(
            f"No heartbeat was found in {missing_s:.0f} s of {duration_s:.0f} s, the longest "
            f"stretch from {start_s:.0f} to {stop_s:.0f} s. Any pulse artifact there remains."
        )
    if rhythm.is_metronome(onsets_s):
        record.warn(
            "The beats are as even as a machine's. Unless the person has a pacemaker, they may "
            "follow a stimulus or the scanner and not the heart."
        )


def _missing_s(onsets_s: np.ndarray, duration_s: float, bad_spans: Sequence[Event]) -> float:
    """The time that lacks beats and is not marked as bad anyway."""
    gaps = rhythm.gaps(onsets_s, duration_s)
    usual = rhythm.usual_interval(onsets_s, gaps[:, 0])
    spans = [Event(a + rr, b - a - rr, "") for (a, b), rr in zip(gaps, usual, strict=True)]
    n_samples = round(duration_s * _MASK_HZ)
    missing = span_mask(spans, _MASK_HZ, n_samples) & ~span_mask(bad_spans, _MASK_HZ, n_samples)
    return float(missing.sum() / _MASK_HZ)
