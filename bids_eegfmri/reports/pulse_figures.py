"""Heartbeats, and the pulse artifact before and after its removal."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bids_eegfmri.common.signals import ArraySource, Signal
from bids_eegfmri.reports import style
from bids_eegfmri.reports.scalp import can_map, draw_map
from bids_eegfmri.reports.signal_figures import TRACE_SECONDS, excerpt

if TYPE_CHECKING:
    from bids_eegfmri.heartbeat import BcgProfile, Beats

_WINDOW_S = (-0.1, 0.8)
_MOST_BEATS = 600


def _mean_beat(signal: Signal, onsets_s: np.ndarray, picks: list[int]) -> np.ndarray:
    length = round((_WINDOW_S[1] - _WINDOW_S[0]) * signal.sfreq)
    starts = np.round((onsets_s + _WINDOW_S[0]) * signal.sfreq).astype(int)
    starts = starts[(starts >= 0) & (starts + length <= signal.data.shape[1])]
    starts = starts[:: max(1, len(starts) // _MOST_BEATS)]
    total = np.zeros((len(signal.data), length))
    for start in starts:
        total += signal.data[:, start : start + length]
    mean = total[picks] / max(len(starts), 1)
    return mean - mean.mean(axis=1, keepdims=True)


def plot_beats(beats: "Beats", before: Signal, after: Signal, start_s: float) -> Figure:
    figure = style.new_figure(6.2)
    channels = after.channels
    eeg = channels.picks("eeg", good_only=True) or channels.picks("eeg")
    means = [_mean_beat(signal, beats.onsets_s, eeg) for signal in (before, after)]

    rate = style.panel(figure, (0.06, 0.62, 0.41, 0.32), "Heart rate, by the source of each beat")
    sources = np.array(beats.source)
    for index, name in enumerate(np.unique(sources)):
        chosen = sources[1:] == name
        colour = style.OTHERS[index % len(style.OTHERS)]
        per_minute = 60 / np.diff(beats.onsets_s)[chosen]
        label = f"{name} ({np.sum(sources == name)})"
        rate.plot(beats.onsets_s[1:][chosen], per_minute, ".", color=colour, ms=3, label=label)
    rate.set(xlim=(0, before.duration_s), xlabel="Time (s)", ylabel="Beats per minute")
    rate.legend(fontsize=8, loc="upper right")

    strongest = eeg[int(np.argmax(means[0].std(axis=1)))]
    picks = [*channels.picks("ecg")[:1], strongest]
    start_s = max(0.0, min(start_s, before.duration_s - TRACE_SECONDS))
    data = excerpt(ArraySource(before.data, before.sfreq), start_s, TRACE_SECONDS, picks)
    times = start_s + np.arange(data.shape[1]) / before.sfreq
    strip = style.panel(figure, (0.56, 0.62, 0.42, 0.32), "Beats on the gradient-corrected signals")
    for row, trace in enumerate(data):
        strip.plot(times, trace / (np.ptp(trace) or 1) - 1.1 * row, "k", linewidth=0.6)
    shown = beats.onsets_s[(beats.onsets_s >= times[0]) & (beats.onsets_s <= times[-1])]
    strip.vlines(shown, *strip.get_ylim(), style.MARK, linewidth=0.7)
    strip.set_yticks(
        -1.1 * np.arange(len(picks)), [channels.names[i] for i in picks], parse_math=False
    )
    strip.set(xlim=(times[0], times[-1]), xlabel="Time (s)")

    limit = 1.05 * max(float(np.abs(mean).max()) for mean in means) or 1.0
    panels = ((0.06, "before", style.GRADIENT), (0.56, "after", style.CLEAN))
    for mean, (left, word, colour) in zip(means, panels, strict=True):
        title = f"Beat-locked average {word} ({np.sqrt(np.mean(mean**2)):.1f} µV RMS)"
        axes = style.panel(figure, (left, 0.08, 0.42, 0.38), title)
        lags = np.linspace(*_WINDOW_S, mean.shape[1], endpoint=False)
        lines = [np.column_stack([lags, row]) for row in mean]
        axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.5))
        axes.set(xlim=_WINDOW_S, ylim=(-limit, limit), xlabel="Time from the beat (s)", ylabel="µV")
    return figure


def plot_profile(profile: "BcgProfile") -> Figure:
    mapped = can_map(profile.directions)
    figure = style.new_figure(4.6 if mapped else 2.7)
    bottom, height = (0.56, 0.37) if mapped else (0.18, 0.7)
    course = style.panel(figure, (0.06, bottom, 0.41, height), "Pulse artifact, RMS over channels")
    course.plot(profile.times_s * 1e3, profile.rms_uv, color=style.GRADIENT)
    peaks_ms = profile.peak_times_s * 1e3
    course.plot(peaks_ms, np.interp(profile.peak_times_s, profile.times_s, profile.rms_uv), "kv")
    course.set(xlabel="Time from the beat (ms)", ylabel="µV", ylim=(0, None))

    delay = style.panel(figure, (0.56, bottom, 0.42, height), "Delay from R peak to artifact")
    if np.isfinite(profile.delay_s).any():
        kept = profile.inliers
        delay.plot(profile.rr_s[kept] * 1e3, profile.delay_s[kept] * 1e3, ".", c=style.CLEAN, ms=3)
        delay.set(xlabel="RR interval (ms)", ylabel="Delay (ms)")
    else:
        delay.text(0.5, 0.5, "Not measured: it needs R peaks from an ECG.", ha="center")
        delay.set_axis_off()

    if mapped:
        maps = [
            (values, f"{at:.0f} ms, ±{np.abs(values).max():.0f} µV")
            for at, values in zip(peaks_ms[:5], profile.peak_maps_uv, strict=False)
        ] + [
            (values, f"PC {index + 1}, {share:.0%}")
            for index, (values, share) in enumerate(
                zip(profile.components[:3], profile.explained, strict=False)
            )
        ]
        for index, (values, title) in enumerate(maps):
            axes = figure.add_axes((0.015 + 0.122 * index, 0.02, 0.115, 0.35))
            draw_map(axes, values, profile.directions, title)
    return figure
