"""The EEG steps on an opened recording, shared by the command and by ``clean``."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from bids_eegfmri.bcg import BcgResult, remove_bcg
from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.common.events import Event, span_mask
from bids_eegfmri.common.filtering import band_limit
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.resampling import resample
from bids_eegfmri.common.scans import BoldTiming, HeadTrack
from bids_eegfmri.common.signals import Signal
from bids_eegfmri.dataset.model import Recording
from bids_eegfmri.dataset.recording import unreadable_spans
from bids_eegfmri.gradient import (
    GradientResult,
    VolumeTiming,
    find_volumes,
    refine_gradient,
    remove_gradient,
)
from bids_eegfmri.heartbeat import BcgProfile, Beats, characterise, find_beats
from bids_eegfmri.settings.bcg import BcgSettings
from bids_eegfmri.settings.gradient import GradientSettings, TimingSettings
from bids_eegfmri.settings.heartbeat import HeartbeatSettings
from bids_eegfmri.settings.output import FilterSettings
from bids_eegfmri.workflows.spike_marks import source_spikes

# Heartbeats are timed, and artifacts fitted, at no less than this rate.
_LOWEST_WORKING_HZ = 250.0
_BAD_SHARE_TO_WARN = 0.1
_BAD_SHARE_TO_DISTRUST = 0.4


@dataclass
class CleanEeg:
    signal: Signal
    bad_spans: list[Event]
    highpass_hz: float | None
    lowpass_hz: float | None
    record: StepRecord


def marked_bad(events: Sequence[Event]) -> list[Event]:
    """The spans that the source itself calls bad, in MNE's or BrainVision's words."""
    return [e for e in events if re.match(r"(Comment/)?BAD([_ ]|$)|Bad Interval", e.label)]


def marked_spike_times(recording: Recording) -> list[float]:
    """By the usual names, not --spike-events: a change of the model must not redo the cleaning."""
    return [spike.onset_s for spike in source_spikes(recording, None)]


def working_rate(source_hz: float, resample_hz: float | None) -> float:
    return min(source_hz, max(resample_hz or source_hz, _LOWEST_WORKING_HZ))


def time_volumes(
    recording: Recording, bolds: Sequence[BoldTiming], settings: TimingSettings
) -> VolumeTiming:
    return find_volumes(
        recording.source,
        recording.channels,
        recording.markers,
        bolds,
        settings,
        breaks_s=recording.breaks_s,
    )


def correct_gradient(
    recording: Recording,
    timing: VolumeTiming,
    settings: GradientSettings,
    resample_hz: float | None,
    head_tracks: Sequence[HeadTrack] = (),
    n_threads: int = 1,
) -> GradientResult:
    result = remove_gradient(
        recording.source,
        recording.channels,
        timing,
        settings,
        out_sfreq=working_rate(recording.source.sfreq, resample_hz),
        head_tracks=head_tracks,
        line_frequency_hz=recording.line_frequency_hz,
        n_threads=n_threads,
    )
    spans = [*result.bad_spans, *unreadable_spans(recording), *marked_bad(recording.events)]
    return replace(result, bad_spans=list(dict.fromkeys(spans)))


def time_beats(
    gradient: GradientResult,
    timing: VolumeTiming,
    physio_ecg: Signal | None,
    settings: HeartbeatSettings,
) -> tuple[Beats, BcgProfile | None]:
    signal, bad_spans = gradient.signal, gradient.bad_spans
    beats = find_beats(
        signal, settings, bad_spans=bad_spans, physio_ecg=physio_ecg, tr_s=timing.tr_s
    )
    return beats, characterise(signal, beats, bad_spans)


def correct_pulse(
    gradient: GradientResult,
    timing: VolumeTiming,
    beats: Beats,
    spike_times_s: Sequence[float],
    settings: BcgSettings,
) -> BcgResult:
    result = remove_bcg(
        gradient.signal,
        beats.onsets_s,
        settings,
        bad_spans=gradient.bad_spans,
        spike_times_s=spike_times_s,
    )
    return replace(result, signal=refine_gradient(gradient, timing, result.signal))


def finish(
    gradient: GradientResult,
    pulse: BcgResult | None,
    settings: FilterSettings,
    breaks_s: Sequence[float],
) -> CleanEeg:
    """Filter and resample, and say how much of the recording is usable."""
    record = StepRecord("output", "zero-phase filter")
    signal = pulse.signal if pulse else gradient.signal
    bad_spans = [*gradient.bad_spans, *(pulse.bad_spans if pulse else [])]
    if pulse is None:
        record.info("The pulse artifact is still in the EEG, as --bcg-method none asks.")
    sfreq = min(signal.sfreq, settings.resample or signal.sfreq)
    if settings.resample and settings.resample > sfreq:
        record.info(
            f"The EEG stays at its own {sfreq:g} Hz, below --resample {settings.resample:g}."
        )
    highpass_hz, lowpass_hz = settings.highpass, settings.lowpass
    if highpass_hz and highpass_hz >= sfreq / 2:
        raise UsageError(
            f"--highpass {highpass_hz:g} leaves nothing of EEG sampled at {sfreq:g} Hz", "Lower it."
        )
    if lowpass_hz and lowpass_hz >= sfreq / 2:
        record.info(
            f"EEG at {sfreq:g} Hz holds nothing above {lowpass_hz:g} Hz: no low-pass is run."
        )
        lowpass_hz = None
    channels = signal.channels
    biosignals = channels.picks("eeg", "ecg", "loop", "eog", "emg")
    data = band_limit(signal.data, signal.sfreq, highpass_hz, lowpass_hz, biosignals, breaks_s)
    if sfreq < signal.sfreq:
        data = resample(data, signal.sfreq, sfreq)
    clean = Signal(data, sfreq, channels)

    edges = [
        f"{kind} at {hz:g} Hz"
        for kind, hz in (("high-pass filtered", highpass_hz), ("low-pass filtered", lowpass_hz))
        if hz
    ]
    filtered = f"{' and '.join(edges)} (zero phase, pass-band edges) and " if edges else ""
    record.description = f"The EEG was {filtered}stored at {sfreq:g} Hz."
    record.method = record.method if edges else "no filter"
    record.metrics.update(sampling_hz=sfreq, highpass_hz=highpass_hz, lowpass_hz=lowpass_hz)
    _judge_coverage(record, clean, bad_spans)
    bad_spans.sort(key=lambda span: span.onset_s)
    return CleanEeg(clean, bad_spans, highpass_hz, lowpass_hz, record)


def _judge_coverage(record: StepRecord, clean: Signal, bad_spans: Sequence[Event]) -> None:
    eeg = [clean.channels.names[i] for i in clean.channels.picks("eeg")]
    bad_channels = [name for name in eeg if name in clean.channels.bad]
    bad_time = float(span_mask(bad_spans, clean.sfreq, clean.data.shape[1]).mean())
    record.metrics.update(
        duration_s=clean.duration_s,
        bad_time_percent=100 * bad_time,
        n_bad_channels=len(bad_channels),
        bad_channels=dict(clean.channels.bad),
    )
    for share, text in (
        (bad_time, f"{bad_time:.0%} of the recording is marked bad."),
        (
            len(bad_channels) / max(len(eeg), 1),
            f"{len(bad_channels)} of {len(eeg)} EEG channels are bad.",
        ),
    ):
        if share > _BAD_SHARE_TO_DISTRUST:
            record.severe(text)
        elif share > _BAD_SHARE_TO_WARN:
            record.warn(text)
