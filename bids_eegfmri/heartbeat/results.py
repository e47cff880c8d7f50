"""What the heartbeat step hands on."""

from dataclasses import dataclass

import numpy as np

from bids_eegfmri.common.records import StepRecord


@dataclass(frozen=True)
class Beats:
    """The heartbeats of one recording, in seconds from its first sample.

    ``onsets_s`` is the same cardiac phase in every row: the R peak or where it would be, moved
    with the artifact where that comes early or late. ``source`` is ``ecg``, ``physio`` or ``eeg``.
    ``r_peak_s`` and ``bcg_peak_s`` are NaN where unknown.
    """

    onsets_s: np.ndarray
    source: list[str]
    r_peak_s: np.ndarray
    bcg_peak_s: np.ndarray
    record: StepRecord


@dataclass(frozen=True)
class BcgProfile:
    """The mean pulse artifact, against the average of the good EEG channels.

    ``mean_beat_uv`` is (channels, times); ``peak_maps_uv`` and ``components`` have a map per row,
    and ``explained`` each component's share of the mean beat's power. ``delay_s`` (R peak to
    artifact peak), ``rr_s`` (the interval before) and ``inliers`` (both known, and within Tukey's
    fences) have a value per beat. ``directions`` points from the head's centre to each channel,
    x right, y to the nose, NaN where unknown.
    """

    times_s: np.ndarray
    mean_beat_uv: np.ndarray
    names: tuple[str, ...]
    directions: np.ndarray
    rms_uv: np.ndarray
    peak_times_s: np.ndarray
    peak_maps_uv: np.ndarray
    components: np.ndarray
    explained: np.ndarray
    delay_s: np.ndarray
    rr_s: np.ndarray
    inliers: np.ndarray
    record: StepRecord
