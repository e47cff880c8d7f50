"""The EEG before and after each step: traces, spectra, and the residual through the run."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import fft

from bids_eegfmri.common.events import Event
from bids_eegfmri.common.signals import Channels, SignalSource
from bids_eegfmri.reports import style

Stages = Sequence[tuple[str, SignalSource, str]]
"""Title, signal and colour of each stage, from raw to cleaned."""

TRACE_SECONDS = 8.0
_SEGMENT_SECONDS = 4.0


def spread_picks(channels: Channels, most: int) -> list[int]:
    eeg = channels.picks("eeg", good_only=True) or list(range(len(channels.names)))
    return [eeg[i] for i in np.unique(np.linspace(0, len(eeg) - 1, most).round().astype(int))]


def excerpt(
    source: SignalSource, start_s: float, seconds: float, picks: Sequence[int]
) -> np.ndarray:
    length = min(round(seconds * source.sfreq), source.n_samples)
    start = min(max(round(start_s * source.sfreq), 0), source.n_samples - length)
    data = source.read(start, start + length, picks)
    return data - data.mean(axis=1, keepdims=True)


def round_scale(value: float) -> float:
    """The next round number above a value."""
    decade = 10 ** np.floor(np.log10(max(value, 1e-3)))
    return float(next(step * decade for step in (1, 1.5, 2, 3, 5, 7, 10) if step * decade >= value))


def _draw_traces(
    axes: Axes, data: np.ndarray, span_s: tuple[float, float], gap: float, colour: str
) -> None:
    offsets = -gap * np.arange(len(data))
    per_column = data.shape[1] // 1000
    if per_column > 3:
        # At full rate the envelope is all that a screen can show, and far quicker to draw.
        columns = data[:, : data.shape[1] // per_column * per_column].reshape(
            len(data), -1, per_column
        )
        times = np.linspace(*span_s, columns.shape[1])
        for low, high, offset in zip(columns.min(2), columns.max(2), offsets, strict=True):
            axes.fill_between(times, low + offset, high + offset, color=colour, linewidth=0.4)
    else:
        times = np.linspace(*span_s, data.shape[1], endpoint=False)
        lines = [np.column_stack([times, row + at]) for row, at in zip(data, offsets, strict=True)]
        axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.6))
    axes.set(xlim=span_s, ylim=(offsets[-1] - gap, gap))


def plot_traces(stages: Stages, channels: Channels, start_s: float) -> Figure:
    picks = spread_picks(channels, 6)
    duration_s = stages[0][1].n_samples / stages[0][1].sfreq
    start_s = max(0.0, min(start_s, duration_s - TRACE_SECONDS))
    span_s = (start_s, min(start_s + TRACE_SECONDS, duration_s))
    figure = style.new_figure(0.5 + 2.3 * len(stages))
    bottom = 0.5 / figure.get_figheight()
    height = (1 - bottom) / len(stages)
    for row, (title, source, colour) in enumerate(stages):
        data = excerpt(source, start_s, TRACE_SECONDS, picks)
        gap = round_scale(1.6 * float(np.median(np.percentile(np.abs(data), 99.5, axis=1))))
        box = (0.06, 1 - (row + 1) * height, 0.92, height * 0.86)
        axes = style.panel(figure, box, f"{title} ({gap:g} µV between traces)")
        _draw_traces(axes, data, span_s, gap, colour)
        axes.set_yticks(
            -gap * np.arange(len(picks)), [channels.names[i] for i in picks], parse_math=False
        )
        if row < len(stages) - 1:
            axes.set_xticks([])
    axes.set_xlabel("Time (s)")
    return figure


def _spectrum(
    source: SignalSource, starts_s: np.ndarray, picks: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    segments = np.array([excerpt(source, start, _SEGMENT_SECONDS, picks) for start in starts_s])
    window = np.hanning(segments.shape[-1]).astype(np.float32)
    power = (np.abs(fft.rfft(segments * window)) ** 2).mean(axis=0)
    density = 2 * np.median(power, axis=0) / (source.sfreq * (window**2).sum())
    return fft.rfftfreq(len(window), 1 / source.sfreq), 10 * np.log10(density + 1e-12)


def plot_spectra(
    stages: Stages, channels: Channels, starts_s: np.ndarray, slice_hz: float | None
) -> Figure:
    figure = style.new_figure(3.4)
    axes = style.panel(figure, (0.06, 0.14, 0.92, 0.76))
    top_hz = min(100.0, 0.4 * stages[-1][1].sfreq)
    for title, source, colour in stages:
        frequencies, decibels = _spectrum(source, starts_s, spread_picks(channels, 8))
        shown = (frequencies > 0.4) & (frequencies <= top_hz)
        axes.plot(frequencies[shown], decibels[shown], color=colour, linewidth=0.9, label=title)
    low, high = axes.get_ylim()
    if slice_hz:
        harmonics = np.arange(slice_hz, top_hz, slice_hz)
        axes.vlines(harmonics, low, high, style.MARK, ":", linewidth=0.7, label="Slice harmonics")
    axes.set(xlim=(0, top_hz), ylim=(max(low, -60), high))
    axes.set(xlabel="Frequency (Hz)", ylabel="Power (dB re 1 µV²/Hz)")
    axes.legend(ncols=4, frameon=False, fontsize=9, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def _amplitude(source: SignalSource, picks: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """RMS about the local mean for each second, or longer step in a long run."""
    step = min(max(round(source.sfreq), source.n_samples // 1500), source.n_samples)
    data = source.read(0, source.n_samples // step * step, picks).reshape(len(picks), -1, step)
    times = (np.arange(data.shape[1]) + 0.5) * step / source.sfreq
    return times, np.sqrt(data.var(axis=2).mean(axis=0))


def plot_course(
    stages: Stages,
    channels: Channels,
    volume_onsets_s: np.ndarray,
    residual_uv: np.ndarray,
    floor_uv: float | None,
    displacement_mm: np.ndarray,
    bad_spans: Sequence[Event],
) -> Figure:
    """``residual_uv`` and ``displacement_mm`` have a value, or NaN, for each volume."""
    has_residual = np.isfinite(residual_uv).any()
    has_motion = np.isfinite(displacement_mm).any()
    figure = style.new_figure(4.4 if has_residual or has_motion else 2.4)
    width = 0.64 if has_motion and has_residual else 0.87
    box = (0.06, 0.6, width, 0.33) if has_residual or has_motion else (0.06, 0.2, width, 0.67)
    upper = last = style.panel(figure, box, "EEG amplitude")
    for title, source, colour in stages:
        upper.plot(*_amplitude(source, spread_picks(channels, 12)), colour, lw=0.9, label=title)
    limits_s = (0, stages[0][1].n_samples / stages[0][1].sfreq)
    upper.set(xlim=limits_s, ylim=(0, None), ylabel="RMS (µV)")
    if bad_spans:
        upper.broken_barh(
            [(span.onset_s, span.duration_s) for span in bad_spans],
            upper.get_ylim(),
            color=style.MARK,
            alpha=0.25,
            label="Marked bad",
        )
    upper.legend(ncols=3, frameon=False, fontsize=8, loc="lower right", bbox_to_anchor=(1, 0.97))
    if has_residual or has_motion:
        last = style.panel(figure, (0.06, 0.11, width, 0.33), "Gradient residual per volume")
        last.plot(volume_onsets_s, residual_uv, ".-", color=style.CLEAN, lw=0.7, markersize=2.5)
        if floor_uv is not None:
            last.axhline(floor_uv, color=style.RAW, linestyle="--", linewidth=0.9)
        last.set(xlim=limits_s, ylim=(0, None), ylabel="Residual (µV)")
    if has_motion:
        motion = last.twinx()
        motion.plot(volume_onsets_s, displacement_mm, color=style.MARK, linewidth=0.8)
        motion.set_ylabel("Head movement (mm)", color=style.MARK)
        motion.set_ylim(0, None)
        motion.tick_params(labelsize=8)
    if has_motion and has_residual:
        scatter = style.panel(figure, (0.82, 0.11, 0.17, 0.82), "Residual and movement")
        scatter.plot(displacement_mm, residual_uv, ".", color=style.CLEAN, markersize=4)
        scatter.set(xlabel="Displacement (mm)", ylabel="Residual (µV)")
    last.set_xlabel("Time (s)")
    return figure
