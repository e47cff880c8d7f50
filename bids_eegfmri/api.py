"""The EEG chain for an MNE ``Raw``."""

import warnings
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd

from bids_eegfmri.common.signals import Signal
from bids_eegfmri.dataset.recording import recording_from_raw, volts_per_unit
from bids_eegfmri.gradient import VolumeTiming
from bids_eegfmri.heartbeat import Beats
from bids_eegfmri.reports.verdict import judge, step_entry
from bids_eegfmri.settings.catalogue import build_settings
from bids_eegfmri.workflows import eeg_chain

_SECTIONS = ("channels", "timing", "gradient", "heartbeat", "bcg", "filters")


class CleanResult(NamedTuple):
    """The cleaned recording, and the tables and metrics that the command would write beside it.

    Onsets in ``volumes`` and ``beats`` are seconds from the first sample.
    """

    raw: mne.io.BaseRaw
    volumes: pd.DataFrame
    beats: pd.DataFrame
    metrics: dict[str, Any]


def clean(raw: mne.io.BaseRaw, **options: Any) -> CleanResult:
    """Remove the gradient, pulse and movement artifacts from EEG recorded during fMRI.

    ``raw`` is not changed and need not be preloaded. ``options`` are the command's flags for the
    EEG steps, as in ``clean(raw, bcg_method="obs", resample=None)``. Each warning of the metrics
    is also issued as a ``RuntimeWarning``; bad input or options raise ``AppError``.
    """
    settings = build_settings(options, _SECTIONS)
    recording = recording_from_raw(raw, settings.channels)
    timing = eeg_chain.time_volumes(recording, (), settings.timing)
    gradient = eeg_chain.correct_gradient(
        recording, timing, settings.gradient, settings.filters.resample
    )
    beats = profile = pulse = None
    if settings.bcg.bcg_method != "none":
        beats, profile = eeg_chain.time_beats(gradient, timing, None, settings.heartbeat)
        spikes_s = eeg_chain.marked_spike_times(recording)
        pulse = eeg_chain.correct_pulse(gradient, timing, beats, spikes_s, settings.bcg)
    result = eeg_chain.finish(gradient, pulse, settings.filters, recording.breaks_s)

    parts = (recording, timing, gradient, beats, profile, pulse, result)
    steps = {part.record.step: step_entry(part.record) for part in parts if part is not None}
    metrics = judge(steps) | {"steps": steps}
    for text in metrics["warnings"]:
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    cleaned = _as_raw(result, raw)
    known = set(recording.events)
    for span in (span for span in result.bad_spans if span not in known):
        cleaned.annotations.append(span.onset_s + cleaned.first_time, span.duration_s, span.label)
    return CleanResult(cleaned, _volume_table(timing), _beat_table(beats), metrics)


def _as_raw(result: eeg_chain.CleanEeg, source: mne.io.BaseRaw) -> mne.io.RawArray:
    signal: Signal = result.signal
    info = source.info.copy()
    # MNE has no public way to state a rate or band that was changed outside it.
    with info._unlock():
        info["sfreq"] = signal.sfreq
        info["highpass"] = max(info["highpass"], result.highpass_hz or 0.0)
        info["lowpass"] = min(info["lowpass"], result.lowpass_hz or np.inf, signal.sfreq / 2)
    info["bads"] = [name for name in source.ch_names if name in signal.channels.bad]
    cleaned = mne.io.RawArray(
        signal.data * volts_per_unit(source)[:, None],
        info,
        first_samp=round(source.first_time * signal.sfreq),
        verbose="error",
    )
    # Annotations count from the start of the acquisition, which the new rate rounds differently.
    notes = source.annotations.copy()
    notes.onset += cleaned.first_time - source.first_time
    if notes.orig_time is None:
        notes.onset -= cleaned.first_time
    return cleaned.set_annotations(notes, emit_warning=False, verbose="error")


def _volume_table(timing: VolumeTiming) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "onset": timing.onsets_s,
            "duration": timing.durations_s,
            "volume": pd.Series(timing.volume, dtype="Int64").mask(timing.volume < 0),
            "source": timing.source,
        }
    )


def _beat_table(beats: Beats | None) -> pd.DataFrame:
    columns = ["onset", "duration", "source", "r_peak", "bcg_peak"]
    if beats is None:
        return pd.DataFrame(columns=columns)
    values = (beats.onsets_s, 0.0, beats.source, beats.r_peak_s, beats.bcg_peak_s)
    return pd.DataFrame(dict(zip(columns, values, strict=True)))
