"""What the nodes that draw the EEG figures run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_eegfmri.common.records import Figure, StepRecord
from bids_eegfmri.common.signals import ArraySource, Signal
from bids_eegfmri.dataset.model import EegRun
from bids_eegfmri.dataset.recording import open_recording
from bids_eegfmri.dataset.writing import figure_path
from bids_eegfmri.gradient import GradientResult, VolumeTiming
from bids_eegfmri.heartbeat import BcgProfile, Beats
from bids_eegfmri.reports import pulse_figures, signal_figures, style
from bids_eegfmri.settings.dataset import ChannelSettings
from bids_eegfmri.workflows.eeg_chain import CleanEeg
from bids_eegfmri.workflows.figures import save_figure
from bids_eegfmri.workflows.outcome import StepOutput

_SPECTRUM_SEGMENTS = 16


def _starts_in_scan(timing: VolumeTiming, duration_s: float, count: int) -> np.ndarray:
    """Evenly spaced, so that no excerpt is chosen for its looks."""
    shares = (np.arange(count) + 0.5) / count
    if len(timing.onsets_s) < 3:
        return shares * max(duration_s - signal_figures.TRACE_SECONDS, 0)
    return timing.onsets_s[(shares * (len(timing.onsets_s) - 2)).astype(int)]


def _displacement_per_volume(timing: VolumeTiming, motion: Sequence[Any]) -> np.ndarray:
    displacement_mm = np.full(len(timing.onsets_s), np.nan)
    for scan in motion:
        if scan.track is not None:
            own = np.array([name == scan.track.bold_name for name in timing.bold_name], dtype=bool)
            rows = own & (timing.volume >= 0)
            displacement_mm[rows] = scan.framewise_displacement_mm[timing.volume[rows]]
    return displacement_mm


def _output(figures: dict[str, list[Figure]]) -> StepOutput:
    """Records without a method add their figures to the step of that name."""
    return StepOutput(
        records=[StepRecord(step, "", figures=drawn) for step, drawn in figures.items()],
        products=[figure.path for drawn in figures.values() for figure in drawn],
    )


def signal_figures_step(
    run: EegRun,
    channel_settings: ChannelSettings,
    timing: VolumeTiming,
    gradient: GradientResult,
    clean: CleanEeg,
    motion: Sequence[Any],
    out_dir: Path,
) -> StepOutput:
    stages = [
        ("Raw", open_recording(run, channel_settings).source, style.RAW),
        (
            "After gradient removal",
            ArraySource(gradient.signal.data, gradient.signal.sfreq),
            style.GRADIENT,
        ),
        ("Cleaned", ArraySource(clean.signal.data, clean.signal.sfreq), style.CLEAN),
    ]
    channels, duration_s = clean.signal.channels, clean.signal.duration_s
    traces = save_figure(
        signal_figures.plot_traces(stages, channels, _starts_in_scan(timing, duration_s, 1)[0]),
        figure_path(out_dir, run, "traces"),
        "Traces before and after each step",
        "The same seconds from the middle of the scan; mind the scales. The cleaned traces should "
        "show nothing that repeats with the slices or with the heartbeat.",
    )
    starts_s = _starts_in_scan(timing, duration_s, _SPECTRUM_SEGMENTS)
    spectra = save_figure(
        signal_figures.plot_spectra(stages, channels, starts_s, timing.slice_hz),
        figure_path(out_dir, run, "spectra"),
        "Spectra during scanning",
        "Median over channels. Peaks left at the slice harmonics are gradient residue; dips there "
        "are EEG lost with it.",
    )
    course = save_figure(
        signal_figures.plot_course(
            stages[1:],
            channels,
            timing.onsets_s,
            gradient.residual_uv,
            gradient.record.metrics.get("residual_floor_uv"),
            _displacement_per_volume(timing, motion),
            clean.bad_spans,
        ),
        figure_path(out_dir, run, "course"),
        "Through the run",
        "The cleaned amplitude should be level, also where scanning starts and ends. Peaks that "
        "are not marked bad deserve a look in the traces. The residual is what is left at the "
        "slice harmonics; at the dashed line it is no more than the EEG beside them. Head movement "
        "is the fMRI's framewise displacement, shown where the motion step ran.",
    )
    return _output({"output": [traces, spectra, course]})


def pulse_figures_step(
    run: EegRun,
    timing: VolumeTiming,
    beats: Beats,
    profile: BcgProfile | None,
    before: Signal,
    after: Signal,
    out_dir: Path,
) -> StepOutput:
    figures = {}
    if len(beats.onsets_s) > 1 and after.channels.picks("eeg"):
        start_s = _starts_in_scan(timing, before.duration_s, 1)[0]
        figures["heartbeats"] = [
            save_figure(
                pulse_figures.plot_beats(beats, before, after, start_s),
                figure_path(out_dir, run, "beats"),
                "Heartbeats and the beat-locked average",
                "Isolated rates near half or twice the usual one are missed or false beats. The "
                "average after cleaning is flattered by having been fitted to these beats: the "
                "residual on beats left out of the fit, under pulse artifact removal, is the test.",
            )
        ]
    if profile is not None:
        figures["bcg_profile"] = [
            save_figure(
                pulse_figures.plot_profile(profile),
                figure_path(out_dir, run, "bcg"),
                "The pulse artifact",
                "Its time course, its delay against the RR interval without outliers, and, where "
                "the electrodes' positions are known, its maps at the peaks and their principal "
                "components (nose up, red positive).",
            )
        ]
    return _output(figures)
