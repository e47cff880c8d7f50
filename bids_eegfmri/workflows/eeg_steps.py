"""What the EEG nodes run: open the recording, call the chain, write the products."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_eegfmri.bcg import BcgResult
from bids_eegfmri.common.events import Event
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.scans import HeadTrack, VolumeMatch
from bids_eegfmri.common.signals import Signal
from bids_eegfmri.dataset.eeg_outputs import write_beats, write_clean_eeg, write_volumes
from bids_eegfmri.dataset.model import EegRun, Recording
from bids_eegfmri.dataset.physio import read_physio_ecg
from bids_eegfmri.dataset.recording import open_recording
from bids_eegfmri.gradient import GradientResult, VolumeTiming
from bids_eegfmri.heartbeat import BcgProfile, Beats
from bids_eegfmri.settings.bcg import BcgSettings
from bids_eegfmri.settings.dataset import ChannelSettings
from bids_eegfmri.settings.gradient import GradientSettings, TimingSettings
from bids_eegfmri.settings.heartbeat import HeartbeatSettings
from bids_eegfmri.settings.output import FilterSettings
from bids_eegfmri.workflows import eeg_chain
from bids_eegfmri.workflows.outcome import StepOutput


@dataclass
class VolumesOutput(StepOutput):
    timing: VolumeTiming
    matches: dict[str, VolumeMatch]
    spike_times_s: list[float]
    bad_spans: list[Event]
    physio_ecg: Signal | None


@dataclass
class GradientOutput(StepOutput):
    result: GradientResult


@dataclass
class BeatsOutput(StepOutput):
    beats: Beats
    profile: BcgProfile | None


@dataclass
class PulseOutput(StepOutput):
    result: BcgResult


@dataclass
class CleanOutput(StepOutput):
    clean: eeg_chain.CleanEeg


def _reopen(run: EegRun, channel_settings: ChannelSettings) -> Recording:
    """With a blank record: the first node has told what opening the file has to say."""
    recording = open_recording(run, channel_settings)
    recording.record = StepRecord(recording.record.step, "")
    return recording


def volumes_step(
    run: EegRun, channel_settings: ChannelSettings, settings: TimingSettings, out_dir: Path
) -> VolumesOutput:
    recording = open_recording(run, channel_settings)
    timing = eeg_chain.time_volumes(recording, [bold.timing for bold in run.bolds], settings)
    duration_s = recording.source.n_samples / recording.source.sfreq
    physio_ecg = recording.physio_ecg
    if physio_ecg is None and timing.matches:
        physio_ecg = read_physio_ecg(run, duration_s, recording.record, timing.matches)
    return VolumesOutput(
        timing,
        {match.bold_name: match for match in timing.matches},
        eeg_chain.marked_spike_times(recording),
        eeg_chain.marked_bad(recording.events),
        physio_ecg,
        records=[recording.record, timing.record],
        products=write_volumes(out_dir, run, timing),
    )


def gradient_step(
    run: EegRun,
    channel_settings: ChannelSettings,
    timing: VolumeTiming,
    settings: GradientSettings,
    resample_hz: float | None,
    head_tracks: Sequence[HeadTrack],
    n_threads: int,
) -> GradientOutput:
    recording = _reopen(run, channel_settings)
    result = eeg_chain.correct_gradient(
        recording, timing, settings, resample_hz, head_tracks, n_threads
    )
    return GradientOutput(result, records=[result.record, recording.record])


def beats_step(
    run: EegRun,
    gradient: GradientResult,
    timing: VolumeTiming,
    physio_ecg: Signal | None,
    settings: HeartbeatSettings,
    out_dir: Path,
) -> BeatsOutput:
    beats, profile = eeg_chain.time_beats(gradient, timing, physio_ecg, settings)
    return BeatsOutput(
        beats,
        profile,
        records=[beats.record, *([profile.record] if profile else [])],
        products=write_beats(out_dir, run, beats),
    )


def pulse_step(
    gradient: GradientResult,
    timing: VolumeTiming,
    beats: Beats,
    spike_times_s: list[float],
    settings: BcgSettings,
) -> PulseOutput:
    result = eeg_chain.correct_pulse(gradient, timing, beats, spike_times_s, settings)
    return PulseOutput(result, records=[result.record])


def write_step(
    run: EegRun,
    channel_settings: ChannelSettings,
    gradient: GradientResult,
    pulse: BcgResult | None,
    settings: FilterSettings,
    out_dir: Path,
) -> CleanOutput:
    recording = _reopen(run, channel_settings)
    clean = eeg_chain.finish(gradient, pulse, settings, recording.breaks_s)
    edges_hz = {"Highpass": clean.highpass_hz, "Lowpass": clean.lowpass_hz}
    filters = {
        name: {"PassbandEdgeHz": hz, "Phase": "zero", "Transition": "raised cosine"}
        for name, hz in edges_hz.items()
        if hz
    }
    products = write_clean_eeg(out_dir, run, recording, clean.signal, clean.bad_spans, filters)
    return CleanOutput(clean, records=[clean.record, recording.record], products=products)
