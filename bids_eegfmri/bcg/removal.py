"""Runs a method over a recording, a stretch at a time, and keeps the record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from threadpoolctl import threadpool_limits

from bids_eegfmri.bcg import layout, templates, wording
from bids_eegfmri.bcg.auto import MODEL_SFREQ, fit_auto
from bids_eegfmri.bcg.bad_channels import find_bad_channels
from bids_eegfmri.bcg.dual_array import fit_dual_array
from bids_eegfmri.bcg.fast_part import fast_mean_beat
from bids_eegfmri.bcg.filters import DRIFT_HZ, bandpass, rise
from bids_eegfmri.bcg.loops import fit_loops
from bids_eegfmri.bcg.metrics import BAND_HZ, Probes, Scores, probe_maps, sampled_maps
from bids_eegfmri.bcg.movement import find_movement
from bids_eegfmri.bcg.stretch import MIN_BEATS, Fit, Stretch
from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.events import Event, mask_spans, span_mask
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.resampling import resample
from bids_eegfmri.common.signals import Channels, Signal
from bids_eegfmri.settings.bcg import BcgSettings

_FIT_SFREQ = 250.0
_MIN_FIT_SFREQ = 100.0
_MIN_FAST_SFREQ = 120.0
_N_SCOUTS = 8
_MAX_STRETCH_S = 900.0
_MAX_STRETCH_VALUES = 16e6
_MAX_GROUP_VALUES = 5_000_000
_OVERLAP_S = 4.0
_MIN_USABLE_S = 2.0
_NEEDS_BEATS = ("auto", "aas", "obs", "mnf")


@dataclass(frozen=True)
class BcgResult:
    """The cleaned signal, with any new bad channels, and the new ``BAD_motion`` spans."""

    signal: Signal
    bad_spans: list[Event]
    record: StepRecord


@dataclass(frozen=True)
class _Picks:
    """Rows of the signal by their part in the fit, and the geometry of the good EEG."""

    good: list[int]
    cleaned: list[int]
    loops: list[int]
    positions: np.ndarray | None
    wiring: layout.Wiring | None


def remove_bcg(
    signal: Signal,
    beat_onsets_s: Sequence[float] | np.ndarray,
    settings: BcgSettings,
    *,
    bad_spans: Sequence[Event] = (),
    spike_times_s: Sequence[float] | np.ndarray = (),
) -> BcgResult:
    """Subtract the pulse and movement artifacts from the EEG and EOG channels.

    Offsets, drift and all other channels stay as they are. Bad spans and bad channels are cleaned
    but inform no fit. Spike times serve the metrics only, and never change the cleaning.
    """
    method = settings.bcg_method
    record = StepRecord("bcg", method)
    if method == "none":
        record.reason = "Chosen by the user."
        record.description = "The pulse artifact was not removed."
        return BcgResult(signal, [], record)

    beats_s = _tidy(beat_onsets_s, signal.duration_s)
    if len(beats_s) < MIN_BEATS and method in _NEEDS_BEATS:
        if method != "auto":
            raise BadDataError(
                f"--bcg-method {method} needs heartbeats, and {len(beats_s)} were found",
                "Name the ECG with --ecg-channel, or use --bcg-method none.",
            )
        record.method, record.reason = "none", "No heartbeat was found."
        record.description = "No heartbeat was found, so the pulse artifact was not removed."
        record.warn("No heartbeat was found, so the EEG was left alone, with any pulse artifact.")
        return BcgResult(signal, [], record)

    usable = ~span_mask(bad_spans, signal.sfreq, signal.data.shape[1])
    # One thread, because sums split over threads round differently, and choices could follow.
    with threadpool_limits(1):
        signal = replace(signal, channels=_screen(signal, beats_s, usable, record))
        picks = _pick(signal.channels, settings, record)
        spikes_s = np.asarray(spike_times_s, float)
        return _clean(signal, picks, beats_s, usable, spikes_s, settings, record)


def _tidy(onsets_s: Sequence[float] | np.ndarray, duration_s: float) -> np.ndarray:
    """Sorted, within reach of the recording, and without doubles."""
    beats_s = np.sort(np.asarray(onsets_s, float))
    beats_s = beats_s[(beats_s > -1) & (beats_s < duration_s)]
    return beats_s[np.diff(beats_s, prepend=-np.inf) > 0.1]


def _screen(
    signal: Signal, beats_s: np.ndarray, usable: np.ndarray, record: StepRecord
) -> Channels:
    channels = signal.channels
    found: dict[str, str] = {}
    for picks in (channels.picks("eeg", good_only=True), channels.picks("loop", good_only=True)):
        if picks:
            reasons = find_bad_channels(signal.data, picks, signal.sfreq, beats_s, usable)
            found |= {channels.names[index]: reason for index, reason in reasons.items()}
    record.metrics["bad_channels"] = found
    if found:
        listed = ", ".join(f"{name}: {reason}" for name, reason in found.items())
        say = record.warn if len(found) > 0.1 * len(channels.names) else record.info
        say(f"Marked bad and kept out of the fits, though still cleaned and written: {listed}.")
    return replace(channels, bad={**channels.bad, **found})


def _pick(channels: Channels, settings: BcgSettings, record: StepRecord) -> _Picks:
    method = settings.bcg_method
    good = channels.picks("eeg", good_only=True)
    if not good:
        raise BadDataError(
            "No good EEG channel is left", "Check the channel types, status and units."
        )
    loops = channels.picks("loop", good_only=True)
    if method == "loops" and not loops:
        raise BadDataError(
            "--bcg-method loops needs wire loops, and no working one was found",
            "Name them with --loop-channels, or choose another method.",
        )
    if method == "mnf" and len(good) <= settings.mnf_components:
        raise BadDataError(
            f"Removing {settings.mnf_components} components would leave nothing of "
            f"{len(good)} good EEG channels",
            "Lower --mnf-components, or choose another method.",
        )
    positions = None
    if channels.positions_m is not None and len(good) >= 8:
        positions = layout.place(channels.positions_m[good])
    wiring = None
    if method == "dual-array" and not channels.bundles:
        raise BadDataError(
            "--bcg-method dual-array needs the cap's wire bundles",
            "Add bundles.tsv to the dataset, or give the table with --bundles.",
        )
    if channels.bundles and method in ("auto", "dual-array"):
        try:
            wiring = layout.wire(channels.bundles, [channels.names[i] for i in good], positions)
        except BadDataError as error:
            if method != "auto":
                raise
            record.warn(f"The wire bundles were not used. {error}")
    others = [index for index in channels.picks("eeg", "eog") if index not in good]
    others = [i for i in others if "flat" not in channels.bad.get(channels.names[i], "")]
    return _Picks(good, good + others, loops, positions, wiring)


def _clean(
    signal: Signal,
    picks: _Picks,
    beats_s: np.ndarray,
    usable: np.ndarray,
    spikes_s: np.ndarray,
    settings: BcgSettings,
    record: StepRecord,
) -> BcgResult:
    sfreq, n_samples = signal.sfreq, signal.data.shape[1]
    # Above 50 Hz the pulse has only a faint mean beat, but loops also see faster vibration.
    wanted = MODEL_SFREQ if settings.bcg_method == "auto" and not picks.loops else _FIT_SFREQ
    fit_sfreq = sfreq if _MIN_FIT_SFREQ <= sfreq <= 1.2 * wanted else wanted
    longest_s = min(max(_MAX_STRETCH_VALUES / len(picks.cleaned) / fit_sfreq, 120), _MAX_STRETCH_S)
    edges = np.linspace(0, n_samples, int(np.ceil(signal.duration_s / longest_s)) + 1).astype(int)
    overlap = round(_OVERLAP_S * sfreq)
    data = signal.data.astype(np.float32)
    moving = np.zeros(n_samples, bool)
    scores, choices = Scores(), []
    for first, last in pairwise(edges):
        rows = slice(max(first - overlap, 0), min(last + overlap, n_samples))
        stretch = _cut(signal, picks, beats_s, usable, rows, fit_sfreq)
        if problem := _unfit(stretch, settings):
            record.severe(
                f"From {first / sfreq:.0f} to {last / sfreq:.0f} s {problem}, so the pulse "
                "artifact was not removed there."
            )
            continue
        fit = _fit(stretch, settings)
        choices.append(fit.choices)
        moved = _assess(stretch, fit, spikes_s - rows.start / sfreq, scores, settings)
        own = (np.arange(first, last) - rows.start) * fit_sfreq / sfreq
        moving[first:last] = moved[np.minimum(own.astype(int), len(moved) - 1)]

        index = np.arange(rows.start, rows.stop)
        share = rise(index, first - overlap / 2, first + overlap / 2) if first else np.ones(1, "f4")
        if last < n_samples:
            share = share * (1 - rise(index, last - overlap / 2, last + overlap / 2))
        for group in _groups(len(picks.cleaned), len(index)):
            artifact = _to_source(fit.artifact[:, group].T, fit_sfreq, sfreq, len(index))
            for channel, each in zip(picks.cleaned[group], artifact, strict=True):
                data[channel, rows] -= share * each
        if fit.beats_s is not None and sfreq >= _MIN_FAST_SFREQ:
            part = replace(signal, data=data[:, rows])
            found = _remove_fast_part(part, picks, fit.beats_s, usable[rows], share)
            fit.choices["fast_mean_beat"] = found
        del fit, stretch

    record.metrics |= scores.metrics()
    record.metrics |= {"motion_percent": round(100 * float(moving.mean()), 2), "choices": choices}
    if choices:
        wording.describe(record, choices)
        wording.judge(record)
    if settings.bcg_method in _NEEDS_BEATS:
        wording.note_gaps(record, beats_s, usable, sfreq)
    return BcgResult(replace(signal, data=data), mask_spans(moving, sfreq, "BAD_motion"), record)


def _remove_fast_part(
    part: Signal, picks: _Picks, beats_s: np.ndarray, usable: np.ndarray, share: np.ndarray
) -> bool:
    """Subtract in place the mean beat above the model's band, if a few channels show one."""
    sfreq, n_samples = min(part.sfreq, _FIT_SFREQ), part.data.shape[1]

    def estimate(channels: list[int]) -> np.ndarray | None:
        rows = [resample(part.data[[each]], part.sfreq, sfreq)[0] for each in channels]
        source = (np.arange(len(rows[0])) * part.sfreq / sfreq).astype(int)
        kept = usable[np.minimum(source, n_samples - 1)]
        return fast_mean_beat(np.stack(rows, axis=1, dtype=np.float32), sfreq, beats_s, kept)

    if estimate(picks.good[:: -(-len(picks.good) // _N_SCOUTS)]) is None:
        return False
    for channels in np.array_split(picks.cleaned, -(-len(picks.cleaned) // (4 * _N_SCOUTS))):
        artifact = estimate(list(channels))
        for channel, each in zip(channels, () if artifact is None else artifact.T, strict=False):
            part.data[channel] -= share * _to_source(each[None], sfreq, part.sfreq, n_samples)[0]
    return True


def _cut(
    signal: Signal,
    picks: _Picks,
    beats_s: np.ndarray,
    usable: np.ndarray,
    rows: slice,
    fit_sfreq: float,
) -> Stretch:
    wanted = picks.cleaned + picks.loops
    parts = [
        resample(signal.data[wanted[group], rows], signal.sfreq, fit_sfreq).T
        for group in _groups(len(wanted), rows.stop - rows.start)
    ]
    data = bandpass(np.ascontiguousarray(np.hstack(parts), np.float32), fit_sfreq, DRIFT_HZ)
    source = rows.start + (np.arange(len(data)) * signal.sfreq / fit_sfreq).astype(int)
    return Stretch(
        data=np.ascontiguousarray(data[:, : len(picks.cleaned)]),
        sfreq=fit_sfreq,
        n_good=len(picks.good),
        beats_s=_tidy(beats_s - rows.start / signal.sfreq, len(data) / fit_sfreq),
        usable=usable[np.minimum(source, len(usable) - 1)],
        loops=data[:, len(picks.cleaned) :].copy(),
        positions=picks.positions,
        wiring=picks.wiring,
    )


def _groups(n_channels: int, n_samples: int) -> list[slice]:
    """Channels in groups whose copies stay small at any sampling rate."""
    size = max(_MAX_GROUP_VALUES // n_samples, 1)
    return [slice(start, start + size) for start in range(0, n_channels, size)]


def _to_source(artifact: np.ndarray, fit_sfreq: float, sfreq: float, n_samples: int) -> np.ndarray:
    # Two more samples make up for any that rounding took from the end.
    padded = np.pad(artifact, ((0, 0), (0, 2)), mode="edge")
    return resample(padded, fit_sfreq, sfreq)[:, :n_samples]


def _unfit(stretch: Stretch, settings: BcgSettings) -> str:
    """Why nothing can be fitted to a stretch; empty if something can."""
    if stretch.usable.sum() < _MIN_USABLE_S * stretch.sfreq:
        return f"less than {_MIN_USABLE_S:g} s lies outside bad spans"
    if np.abs(stretch.data[stretch.usable, : stretch.n_good]).max() < 1e-3:
        return "the EEG is flat"
    at_beats = np.clip(stretch.beats_s * stretch.sfreq, 0, len(stretch.usable) - 1).astype(int)
    if settings.bcg_method in _NEEDS_BEATS and stretch.usable[at_beats].sum() < MIN_BEATS:
        return f"fewer than {MIN_BEATS} heartbeats lie outside bad spans"
    return ""


def _fit(stretch: Stretch, settings: BcgSettings) -> Fit:
    match settings.bcg_method:
        case "aas":
            return templates.fit_aas(stretch)
        case "obs":
            return templates.fit_obs(stretch, settings.obs_components)
        case "mnf":
            return templates.fit_mnf(stretch, settings.mnf_components)
        case "loops":
            return fit_loops(stretch, settings.loop_window)
        case "dual-array" if stretch.wiring is not None:
            return fit_dual_array(stretch, stretch.wiring)
    return fit_auto(stretch)


def _assess(
    stretch: Stretch, fit: Fit, spikes_s: np.ndarray, scores: Scores, settings: BcgSettings
) -> np.ndarray:
    """Add the stretch to the scores, and return where movement is left."""

    def in_band(data: np.ndarray) -> np.ndarray:
        return bandpass(data[:, : stretch.n_good], stretch.sfreq, *BAND_HZ)

    before, removed = in_band(stretch.data), in_band(fit.artifact)
    after = before - removed
    moved, n_unmarked = find_movement(stretch, after, removed, fit.repaired)
    scores.large_episodes += n_unmarked
    stretch = replace(stretch, usable=stretch.usable & ~moved)
    scores.add_sizes(stretch, before, after)
    scores.add_harmonics(stretch, before, after)
    scores.add_spikes(stretch.sfreq, spikes_s, before, after)
    if stretch.held_out.any():
        scores.add_locked(stretch, "before", before)
        scores.add_locked(stretch, "after", before - in_band(fit.held_out_artifact))
    auto = settings.bcg_method == "auto"
    maps = sampled_maps(stretch, after) if auto else probe_maps(stretch, before, after)
    del before, removed, after
    scores.add_probes(Probes(stretch, maps), fit.respond)
    return moved
