"""Volume timing: from the artifact where there is one, and from the markers that agree with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.events import MarkerSeries
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.scans import BoldTiming
from bids_eegfmri.common.signals import Channels, SignalSource
from bids_eegfmri.gradient import markers as mk
from bids_eegfmri.gradient.alignment import volume_template
from bids_eegfmri.gradient.blocks import LONGEST_LEAD_S, Block, block_of_scan, blocks_of_train, join
from bids_eegfmri.gradient.matching import check_slices, match_bolds
from bids_eegfmri.gradient.periods import same_period
from bids_eegfmri.gradient.results import VolumeTiming
from bids_eegfmri.gradient.scans import FoundScan, Hints, find_scans, is_broadband
from bids_eegfmri.gradient.trace import Trace, read_trace
from bids_eegfmri.settings.gradient import TimingSettings

_LOUD_UV = 150.0  # RMS above 30 Hz that neither brain nor muscle keeps up


@dataclass(frozen=True)
class _Reading:
    """The volumes that follow from taking one series, or none, as the volume marker."""

    series: MarkerSeries | None
    blocks: list[Block]
    n_events: int = 0
    of_slices: bool = False

    @property
    def n_marked(self) -> int:
        return sum(int(block.marked.sum()) for block in self.blocks)


def find_volumes(
    source: SignalSource,
    channels: Channels,
    markers: list[MarkerSeries],
    bolds: Sequence[BoldTiming],
    settings: TimingSettings,
    *,
    breaks_s: Sequence[float] = (),
    tr_hint_s: float | None = None,
) -> VolumeTiming:
    """The onset of every volume, and its place in the BOLD series.

    ``breaks_s`` are the times at which the recording was paused. ``tr_hint_s`` is a TR from the
    EEG's sidecar, which like those of ``bolds`` counts only if the recording bears it out.
    """
    record = StepRecord("volumes", "none")
    duration_s = source.n_samples / source.sfreq
    stated = [settings.repetition_time, *(bold.tr_s for bold in bolds), tr_hint_s]
    hints_s = list(dict.fromkeys(tr for tr in stated if tr))
    if settings.volume_marker:
        candidates = mk.named(markers, settings.volume_marker)
    else:
        candidates = [series for series in markers if not mk.is_clock_report(series, duration_s)]
    candidates.sort(key=lambda series: (not mk.has_scanner_name(series), -len(series.onsets_s)))
    periods_s = [_marker_period(series, hints_s) for series in candidates]
    trace = read_trace(source, channels)
    scans = find_scans(trace, _hints(hints_s, candidates, periods_s), breaks_s)

    readings = [
        _read(series, period_s, scans, hints_s, bolds, settings, duration_s)
        for series, period_s in zip(candidates, periods_s, strict=True)
    ]
    unmarked = _Reading(None, [block_of_scan(found, np.empty(0)) for found in scans])
    reading = max(filter(None, readings), key=lambda r: _merit(r, bolds), default=unmarked)
    blocks = join(reading.blocks, breaks_s)
    _check_overrides(settings, reading, blocks, record)
    _describe(record, reading, blocks, scans, bool(bolds))
    if not scans:
        _check_quiet(trace, blocks, record)
    bolds = [_overridden(bold, blocks, settings.repetition_time, record) for bold in bolds]
    if reading.series is None:
        check_slices(scans, bolds, record)
    return _assemble(blocks, bolds, settings, reading.series, scans, record)


def _marker_period(series: MarkerSeries, hints_s: Sequence[float]) -> float | None:
    times_s = mk.marker_times(series)
    if mk.marks_slices(times_s, hints_s):
        times_s = mk.volumes_of_slices(times_s, None)
    return mk.own_period(times_s)


def _hints(
    stated_s: list[float], candidates: list[MarkerSeries], periods_s: list[float | None]
) -> Hints:
    """Without a pause between volumes the signal cannot choose, so the surest hint goes first."""
    trains = []
    for series, period_s in zip(candidates, periods_s, strict=True):
        times_s = mk.marker_times(series)
        if mk.marks_slices(times_s, stated_s):
            times_s = mk.volumes_of_slices(times_s, period_s)
        trains += [(series, train) for train in mk.own_trains(times_s, period_s)]

    def during(low_s: float, high_s: float) -> list[float]:
        regular = [
            (series, train.period_s)
            for series, train in trains
            if train.onsets_s[0] < high_s and train.onsets_s[-1] > low_s
        ]
        confirmed = [tr for tr in stated_s if any(same_period(tr, own) for _, own in regular)]
        triggers = [tr for series, tr in regular if mk.has_scanner_name(series)]
        return list(dict.fromkeys([*confirmed, *triggers, *stated_s, *(tr for _, tr in regular)]))

    return during


def _read(
    series: MarkerSeries,
    period_s: float | None,
    scans: list[FoundScan],
    hints_s: list[float],
    bolds: Sequence[BoldTiming],
    settings: TimingSettings,
    duration_s: float,
) -> _Reading | None:
    """The volumes if this series is the volume marker, or None if it cannot be."""
    times_s = mk.marker_times(series)
    times_s = times_s[times_s < duration_s]
    periods_s = [found.scan.period_s for found in scans] or hints_s
    trusted = bool(settings.volume_marker) or mk.has_scanner_name(series)
    of_slices = mk.marks_slices(times_s, periods_s)
    if of_slices:
        times_s = _first_slices(times_s, scans, [period_s, *periods_s])
        period_s = period_s or mk.own_period(times_s)
    blocks = [block_of_scan(found, times_s) for found in scans]
    outside = np.ones(len(times_s), dtype=bool)
    for block in blocks:
        low_s, high_s = block.onsets_s[0] - block.period_s / 2, block.onsets_s[-1] + block.period_s
        outside &= (times_s < low_s) | (times_s > high_s - 0.1 * block.period_s)
    trains = mk.own_trains(times_s[outside], period_s)
    if scans:
        if not any(block.marked.any() for block in blocks):
            return None
        # Stimuli and clocks may keep time with the scanner too, but not its start and its end.
        if not trusted and (
            trains or any(_out_of_step(*pair, times_s) for pair in zip(scans, blocks, strict=True))
        ):
            return None
    elif not trusted:
        trains = [t for t in trains if any(same_period(t.period_s, tr) for tr in hints_s)]
    for train in trains:
        blocks += blocks_of_train(train, duration_s, [bold.n_volumes for bold in bolds])
    return _Reading(series, blocks, len(times_s), of_slices) if blocks else None


def _first_slices(
    times_s: np.ndarray, scans: list[FoundScan], periods_s: list[float | None]
) -> np.ndarray:
    """The slice markers that begin a volume, scan by scan, as each may have its own sequence."""
    cuts_s = [(a.scan.stop_s + b.scan.start_s) / 2 for a, b in pairwise(scans)]
    firsts = []
    for number, part in enumerate(np.split(times_s, np.searchsorted(times_s, cuts_s))):
        own_s = [scans[number].scan.period_s] if cuts_s else periods_s
        choices = (mk.volumes_of_slices(part, tr) for tr in own_s)
        firsts.append(next((choice for choice in choices if len(choice)), np.empty(0)))
    return np.concatenate(firsts)


def _out_of_step(found: FoundScan, block: Block, times_s: np.ndarray) -> bool:
    """Whether the markers lie far from the volumes' starts, or begin before the scan does."""
    before_s = found.scan.onsets_s[0] + block.offset_s - block.period_s
    early = block.marked[0] and np.any(np.abs(times_s - before_s) < 0.02)
    return found.start_seen and bool(early or abs(block.offset_s) > LONGEST_LEAD_S)


def _merit(reading: _Reading, bolds: Sequence[BoldTiming]) -> tuple[float, ...]:
    assert reading.series is not None
    blocks = reading.blocks
    at_tr = [(b, bold) for b in blocks for bold in bolds if same_period(b.period_s, bold.tr_s)]
    counts_agree = any(abs(int(b.marked.sum()) - bold.n_volumes) <= 2 for b, bold in at_tr)
    return (
        bool(at_tr),
        mk.has_scanner_name(reading.series),
        counts_agree,
        -round(max(abs(block.offset_s) for block in blocks) / 0.2),
        reading.n_marked,
        not reading.of_slices,
    )


def _check_overrides(
    settings: TimingSettings, reading: _Reading, blocks: list[Block], record: StepRecord
) -> None:
    tr_s = settings.repetition_time
    if tr_s and blocks and not any(same_period(block.period_s, tr_s) for block in blocks):
        evidence = "gradient artifact" if blocks[0].in_signal.any() else "volume marker"
        raise BadDataError(
            f"The repetition time was given as {tr_s:g} s, but the {evidence} recurs every "
            f"{blocks[0].period_s:.4g} s",
            "Correct --repetition-time (in seconds), or leave it out.",
        )
    if settings.volume_marker and reading.series is None:
        record.warn(
            f"The marker '{settings.volume_marker}' does not recur with the volumes and was not "
            "used. Check --volume-marker."
        )


def _overridden(
    bold: BoldTiming, blocks: list[Block], tr_s: float | None, record: StepRecord
) -> BoldTiming:
    if (
        not tr_s
        or same_period(tr_s, bold.tr_s)
        or any(same_period(b.period_s, bold.tr_s) for b in blocks)
    ):
        return bold
    record.warn(
        f"{bold.name} states a TR of {bold.tr_s:g} s; "
        f"it is matched at the {tr_s:g} s of --repetition-time."
    )
    return replace(bold, tr_s=tr_s)


def _check_quiet(trace: Trace, blocks: list[Block], record: StepRecord) -> None:
    """Where no scan was found, makes sure that none was missed."""
    loud_s = np.count_nonzero(trace.level_uv > _LOUD_UV) * trace.bin_s
    if loud_s > max(3, 0.1 * len(trace.level_uv) * trace.bin_s):
        record.severe(
            f"{loud_s:.0f} s of the recording hold strong interference in which no repeating "
            "gradient artifact was found, so it stays in the EEG. If the scanner was running, "
            "give its TR with --repetition-time."
        )
    elif any(_follows_markers(trace, block) for block in blocks):
        record.severe(
            "Interference follows the volume markers but could not be timed, so it stays in the "
            "EEG. Inspect the recording."
        )
    elif blocks:
        record.info("There are volume markers but no gradient artifact: it was removed before.")


def _follows_markers(trace: Trace, block: Block) -> bool:
    positions = block.onsets_s * trace.sfreq
    template = volume_template(trace, positions, int(block.period_s * trace.sfreq))
    return len(positions) > 5 and is_broadband(np.tile(template, 2) / 2, trace.sfreq)


def _describe(
    record: StepRecord, reading: _Reading, blocks: list[Block], scans: list[FoundScan], paired: bool
) -> None:
    if not blocks:
        record.reason = "The recording shows neither gradient artifact nor volume markers."
        if not paired:
            record.info("No scanning was found: the run is treated as recorded without fMRI.")
        return
    record.method = "signal"
    record.reason = "No marker series recurs with the gradient artifact."
    record.description = "Volume onsets were found from the gradient artifact itself"
    if reading.series:
        kind = "slice" if reading.of_slices else "volume"
        record.method = "markers"
        record.reason = f"'{reading.series.label}' ({reading.series.origin}) is the {kind} marker."
        record.description = f"Volume onsets were taken from the scanner's {kind} markers"
        _report_repairs(record, reading, blocks)
        if not scans and not mk.has_scanner_name(reading.series):
            record.info(
                f"No artifact confirms that '{reading.series.label}' comes from the scanner. If it "
                "is a stimulus, the volume onsets are off by its delay."
            )
    record.description += (
        " and aligned to a fraction of a sample by cross-correlation." if scans else "."
    )
    if not all(found.is_tr for found in scans):
        record.warn(
            "The slices follow each other without a pause, so the signal does not show the TR. "
            "The EEG is cleaned all the same, but the volumes listed are groups of slices. "
            "Give --repetition-time for the true ones."
        )


def _report_repairs(record: StepRecord, reading: _Reading, blocks: list[Block]) -> None:
    missing = sum(int((~np.trim_zeros(block.marked)).sum()) for block in blocks)
    extra = reading.n_events - reading.n_marked
    jitter_ms = 1e3 * max(block.jitter_s for block in blocks)
    record.metrics |= {
        "marker": reading.series.label if reading.series else None,
        "markers_missing": missing,
        "markers_extra": extra,
        "marker_jitter_ms": jitter_ms,
    }
    if missing or extra or jitter_ms > 1:
        (record.warn if missing + extra > max(2, 0.05 * reading.n_marked) else record.info)(
            f"Volume markers were repaired: {missing} missing put back, {extra} doubled or stray "
            f"left out, and jitter of {jitter_ms:.2f} ms (SD) removed."
        )


def _assemble(
    blocks: list[Block],
    bolds: Sequence[BoldTiming],
    settings: TimingSettings,
    marker: MarkerSeries | None,
    scans: list[FoundScan],
    record: StepRecord,
) -> VolumeTiming:
    starts = np.cumsum([0, *(len(block.onsets_s) for block in blocks)])
    onsets_s, durations_s = np.empty(starts[-1]), np.empty(starts[-1])
    volume = np.full(starts[-1], -1)
    names: list[str | None] = [None] * starts[-1]
    sources: list[str] = []
    for block, start, stop in zip(blocks, starts, starts[1:], strict=False):
        onsets_s[start:stop], durations_s[start:stop] = block.onsets_s, block.period_s
        sources += np.select(
            [block.marked, block.in_signal], ["marker", "signal"], "interpolated"
        ).tolist()
        if block.aborted:
            stop_s = min(f.scan.stop_s for f in scans if f.scan.stop_s > block.onsets_s[-1] - 0.2)
            durations_s[stop - 1] = max(stop_s - block.onsets_s[-1], 0)
        if not bolds:
            # With no series to match, volumes count from the first marker or the dummies given.
            lead = settings.dummy_scans
            lead = int(np.argmax(block.marked)) if lead is None else lead
            volume[start + lead : start + block.n_complete] = np.arange(block.n_complete - lead)
    matches = match_bolds(blocks, bolds, settings.dummy_scans, record)
    for bold, (_, place) in zip(bolds, matches, strict=True):
        if place:
            stop = min(place.first + bold.n_volumes, len(blocks[place.block].onsets_s))
            for row in range(max(place.first, 0), stop):
                volume[starts[place.block] + row] = row - place.first
                names[starts[place.block] + row] = bold.name

    tr_s = max(blocks, key=lambda block: len(block.onsets_s)).period_s if blocks else None
    slice_hz = _slice_hz(scans, bolds)
    nominal_s = next((b.tr_s for b in bolds if tr_s and same_period(b.tr_s, tr_s)), None)
    record.metrics |= {
        "n_scans": len(blocks),
        "n_volumes": len(onsets_s),
        "n_matched": sum(name is not None for name in names),
        "n_aborted": sum(block.aborted for block in blocks),
        "tr_s": tr_s,
        "slice_hz": slice_hz,
        "clock_drift_ppm": (tr_s / nominal_s - 1) * 1e6 if tr_s and nominal_s else None,
        "has_artifact": bool(scans),
    }
    return VolumeTiming(
        onsets_s=onsets_s,
        durations_s=durations_s,
        volume=volume,
        bold_name=names,
        source=sources,
        matches=[match for match, _ in matches],
        marker=marker,
        tr_s=tr_s,
        slice_hz=slice_hz,
        has_artifact=bool(scans),
        record=record,
        scans=tuple(found.scan for found in scans),
    )


def _slice_hz(scans: list[FoundScan], bolds: Sequence[BoldTiming]) -> float | None:
    """The rate of slice groups: the longest scan's, else what a sidecar says."""
    for found in sorted(scans, key=lambda item: -len(item.scan.onsets_s)):
        if found.scan.slice_period_s:
            return 1 / found.scan.slice_period_s
    for bold in bolds:
        times_s = np.unique(np.round(bold.slice_times_s or (), 4))
        if len(times_s) > 1:
            return float((len(times_s) - 1) / np.ptp(times_s))
    return None
