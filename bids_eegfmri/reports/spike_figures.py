"""Pictures for reviewing spikes and band power."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from bids_eegfmri.common.events import Event, Spike
from bids_eegfmri.common.signals import Signal
from bids_eegfmri.heartbeat.sites import directions
from bids_eegfmri.heartbeat.traces import mean_wave
from bids_eegfmri.reports import style
from bids_eegfmri.reports.scalp import can_map, draw_map
from bids_eegfmri.spikes.vetting import SPAN_S, MeanSpike, mean_spike

_COLOURS = {"marked": style.CLEAN, "detected": style.MARK}
_COLUMNS, _ROWS = 8, 3
_CHANNELS_SHOWN = 5


def type_figure(signal: Signal, spikes: Sequence[Spike], bad_spans: Sequence[Event]) -> Figure:
    """One type: its mean, map and times, then single events from the best to the most doubtful."""
    shown = _for_review(spikes)
    n_rows = -(-len(shown) // _COLUMNS)
    height = 2.9 + 1.75 * n_rows
    figure = style.new_figure(height)
    bottom, tall = 1 - 2.2 / height, 1.85 / height
    mean = mean_spike(signal, np.array([spike.onset_s for spike in spikes]))
    name = signal.channels.names[mean.picks[mean.row]]

    axes = style.panel(figure, (0.06, bottom, 0.27, tall), f"Mean of {len(spikes)}; {name} in bold")
    axes.plot(1000 * mean.times_s, mean.wave_uv.T, color=style.RAW, linewidth=0.5)
    axes.plot(1000 * mean.times_s, mean.wave_uv[mean.row], color="k", linewidth=1.5)
    axes.invert_yaxis()
    axes.set_xlabel("ms", fontsize=8)
    axes.set_ylabel("µV, negative up", fontsize=8)
    places = directions(signal.channels, mean.picks)
    if can_map(places):
        axes = figure.add_axes((0.34, bottom, 0.17, tall))
        draw_map(axes, mean.wave_uv[:, mean.tip], places, f"{mean.tip_uv:.0f} µV at the tip")

    axes = style.panel(figure, (0.57, bottom, 0.41, tall), "Marked (blue) and detected (orange)")
    for span in bad_spans:
        axes.axvspan(span.onset_s, span.onset_s + span.duration_s, color="0.9", linewidth=0)
    marked_s = [spike.onset_s for spike in spikes if spike.source == "marked"]
    axes.vlines(marked_s, 0, 0.15, color=style.CLEAN, transform=axes.get_xaxis_transform())
    scored = np.array([(s.onset_s, s.score or 0) for s in spikes if s.source == "detected"])
    if len(scored):
        axes.plot(*scored.T, ".", color=style.MARK)
        axes.set_ylabel("score", fontsize=8)
    else:
        axes.set_yticks([])
    axes.set(xlim=(0, signal.duration_s), ylim=(0, None))
    axes.set_xlabel("s", fontsize=8)
    _draw_events(figure, signal, shown, mean, 1.75 * n_rows / height)
    return figure


def _for_review(spikes: Sequence[Spike]) -> list[Spike]:
    """All if they fit; else a row of marks and an even choice of the detections by score."""
    marked = [spike for spike in spikes if spike.source == "marked"]
    detected = [spike for spike in spikes if spike.source == "detected"]
    detected.sort(key=lambda spike: -(spike.score or 0))
    room = _COLUMNS * _ROWS
    n_marked = min(len(marked), max(_COLUMNS, room - len(detected)))
    return [
        group[index]
        for group, count in ((marked, n_marked), (detected, min(len(detected), room - n_marked)))
        for index in np.linspace(0, len(group) - 1, count).round().astype(int)
    ]


def _draw_events(
    figure: Figure, signal: Signal, spikes: Sequence[Spike], mean: MeanSpike, height: float
) -> None:
    """On one pair of axes, which draws many times faster than a pair each."""
    rows = np.argsort(-np.sign(mean.tip_uv) * mean.wave_uv[:, mean.tip])
    rows = rows[np.unique(np.r_[: _CHANNELS_SHOWN - 1, len(rows) - 1].clip(max=len(rows) - 1))]
    spacing_uv = max(abs(mean.tip_uv), 60.0)
    width_s, depth = 1.1 * (SPAN_S[1] - SPAN_S[0]), len(rows) + 2.2
    title = f"Single events: {SPAN_S[1] - SPAN_S[0]:g} s each, channels {spacing_uv:.0f} µV apart"
    axes = style.panel(figure, (0.06, 0.01, 0.93, height), title)
    for index, spike in enumerate(spikes):
        row, column = divmod(index, _COLUMNS)
        times_s, wave = mean_wave(signal, mean.picks, np.array([spike.onset_s]), SPAN_S, 70.0)
        levels = row * depth + np.arange(len(rows))
        traces = (wave[rows].T / spacing_uv).clip(-2.5, 2.5) + levels
        axes.plot(column * width_s + times_s, traces, color=_COLOURS[spike.source], linewidth=0.6)
        score = "" if spike.score is None else f", score {spike.score:.0f}"
        axes.text(
            column * width_s + SPAN_S[0],
            levels[-1] + 1.1,
            f"{spike.onset_s:.2f} s{score}",
            fontsize=7,
        )
        for level, channel in zip(levels, rows if column == 0 else (), strict=False):
            name = signal.channels.names[mean.picks[channel]]
            axes.text(
                SPAN_S[0] - 0.03, level, name, ha="right", va="center", fontsize=7, parse_math=False
            )
    axes.set(xlim=(SPAN_S[0], SPAN_S[0] + _COLUMNS * width_s), ylim=((row + 1) * depth - 1.6, -1.8))
    axes.set_axis_off()


def band_power_figure(bands: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    height = 0.3 + 1.6 * len(bands)
    figure = style.new_figure(height)
    for index, (name, (times_s, power)) in enumerate(bands.items(), 1):
        axes = style.panel(
            figure, (0.07, 1 - (1.6 * index - 0.2) / height, 0.91, 1.1 / height), name
        )
        axes.plot(times_s, power, color=style.CLEAN, linewidth=0.7)
        axes.set_ylabel("µV²", fontsize=8)
        axes.set_ylim(0, None)
    axes.set_xlabel("s", fontsize=8)
    return figure
