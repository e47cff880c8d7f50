"""Which volume of the EEG is volume 0 of each BOLD series."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.scans import BoldTiming, VolumeMatch
from bids_eegfmri.gradient.blocks import Block
from bids_eegfmri.gradient.periods import same_period
from bids_eegfmri.gradient.scans import FoundScan

_SLACK = 2  # volumes at the end, where scans are stopped by hand
_LONGEST_DUMMIES_S = 30.0
_SIMULTANEOUS_S = 0.005  # slice times are rounded, on some scanners to 2.5 ms
_REMEDY = (
    "Give the number of volumes in the EEG before the first BOLD volume with --dummy-scans, "
    "or correct the pairing with --pairs."
)


@dataclass(frozen=True)
class Placement:
    """Volume 0 is row ``first`` of block ``block``; ``doubtful`` where counts do not prove it."""

    block: int
    first: int
    reason: str
    doubtful: bool = False


def match_bolds(
    blocks: Sequence[Block], bolds: Sequence[BoldTiming], dummies: int | None, record: StepRecord
) -> list[tuple[VolumeMatch, Placement | None]]:
    """A match for each series. Series and blocks are taken to be in the same order of time."""
    options = []
    for bold in bolds:
        fits = [
            place
            for number, block in enumerate(blocks)
            if same_period(block.period_s, bold.tr_s)
            and (place := _place(number, block, bold, dummies))
        ]
        options.append([place for place in fits if not place.doubtful] or fits)
    results: list[tuple[VolumeMatch, Placement | None]] = []
    for bold, fits, place in zip(bolds, options, _assign(options), strict=True):
        if place is None:
            problem = _problem(blocks, bold, len(fits))
            record.warn(problem)
            results.append((VolumeMatch(bold.name, None, problem), None))
            continue
        block = blocks[place.block]
        rows = place.first + np.arange(bold.n_volumes)
        covered = (rows >= 0) & (rows < len(block.onsets_s))
        onsets_s = np.full(bold.n_volumes, np.nan)
        onsets_s[covered] = block.onsets_s[rows[covered]]
        text = f"{bold.name}: {place.reason}."
        if not covered.all():
            text += f" The EEG covers {covered.sum()} of its {bold.n_volumes} volumes."
        (record.warn if place.doubtful else record.info)(text)
        results.append((VolumeMatch(bold.name, onsets_s), place))
    return results


def check_slices(
    scans: Sequence[FoundScan], bolds: Sequence[BoldTiming], record: StepRecord
) -> None:
    """Without markers or a pause, any multiple of the slice period passes for the TR."""
    for bold in bolds:
        times_s = np.sort(bold.slice_times_s or ())
        n_groups = 1 + int((np.diff(times_s) > _SIMULTANEOUS_S).sum())
        counts = [
            found.scan.n_slices
            for found in scans
            if same_period(found.scan.period_s, bold.tr_s)
            and found.scan.n_slices
            and same_period(found.scan.n_slices * (found.scan.slice_period_s or 0), bold.tr_s)
        ]
        if counts and n_groups > 1 and all(n % n_groups and n_groups % n for n in counts):
            record.warn(
                f"{bold.name} states {n_groups} slice times, but the EEG shows {counts[0]} in its "
                f"TR of {bold.tr_s:g} s, which no marker confirms. If that TR is wrong, so are "
                "the volumes: check RepetitionTime and SliceTiming in the BOLD sidecar."
            )


def _place(number: int, block: Block, bold: BoldTiming, dummies: int | None) -> Placement | None:
    wanted, complete = bold.n_volumes, block.n_complete
    lead = int(np.argmax(block.marked))  # volumes before the first marker
    if dummies is not None:
        if dummies >= complete:
            return None
        agree = abs(complete - dummies - wanted) <= _SLACK
        reason = f"volume 0 follows the {dummies} dummy volumes of --dummy-scans"
        if lead and complete - lead - dummies == wanted:
            agree = False
            reason += f", which also counts the {lead} before the first marker"
        if not agree:
            reason += f"; that leaves {complete - dummies} volumes for a series of {wanted}"
        return Placement(number, dummies, reason, not agree)
    surplus = complete - lead - wanted
    if block.paused and surplus != 0:
        return None
    if not block.start_seen and block.stop_seen and complete < wanted:
        if not block.in_signal.any() and surplus >= -_SLACK:
            return Placement(number, 0, "volume 0 is taken to be the first marker", True)
        reason = "the recording began during the scan, so volumes are counted back from its end"
        return Placement(number, complete - wanted, reason, True)
    if block.marked.any():
        return _place_by_markers(number, block, bold, lead, surplus)
    if surplus == 0 or (block.start_seen and surplus == bold.discarded_volumes):
        reason = f"it is the scan's last {wanted} volumes"
        if not block.stop_seen:
            reason += ", provided that the scan did not go on after the recording"
        return Placement(number, surplus, reason, not block.stop_seen)
    if block.stop_seen and 0 < surplus <= max(12, _LONGEST_DUMMIES_S / block.period_s):
        reason = f"it is the last {wanted} of the scan's {complete} complete volumes"
        return Placement(number, surplus, reason)
    return None


def _place_by_markers(
    number: int, block: Block, bold: BoldTiming, lead: int, surplus: int
) -> Placement | None:
    counts = f"{int(block.marked.sum())} markers for {bold.n_volumes} volumes"
    if surplus > 0 and lead == 0 and surplus == bold.discarded_volumes:
        reason = f"the first {surplus} markers are the discarded volumes of its sidecar"
        return Placement(number, surplus, reason)
    if surplus + block.aborted < 0 <= surplus + lead and block.stop_seen:
        # The signal shows the scan's end, so the missing markers can only be the first ones.
        reason = f"its first {-surplus} markers are missing ({counts}); the signal times them"
        return Placement(number, lead + surplus, reason, True)
    if abs(surplus) <= _SLACK:
        reason = f"volume 0 is the first marker ({counts})"
        # With no unmarked dummies before it, a scan that ran to its end may have marked them.
        unexplained = surplus > 0 and not lead and not block.aborted and block.in_signal.all()
        if unexplained:
            reason += f"; if the scanner marks its dummy volumes, give --dummy-scans {surplus}"
        return Placement(number, lead, reason, bool(unexplained))
    last = len(block.marked) - int(np.argmax(block.marked[::-1]))
    if lead and (
        abs(last - lead - bold.n_volumes) <= _SLACK or (surplus < 0 and not block.stop_seen)
    ):
        reason = f"volume 0 is the first marker, which follows {lead} unmarked volumes ({counts})"
        return Placement(number, lead, reason, True)
    return None


def _assign(options: list[list[Placement]]) -> list[Placement | None]:
    """Each series' placement where there is only one, by its count or by the order of the scans."""
    if all(len(fits) <= 1 for fits in options):
        taken = [fits[0].block for fits in options if fits]
        return [fits[0] if fits and taken.count(fits[0].block) == 1 else None for fits in options]
    # In order, the earliest and the latest possible choices agree only if there is no other.
    earliest = _in_order(options, 1)
    latest = _in_order(options[::-1], -1)[::-1]
    if any(fits and place is None for fits, place in zip(options, earliest, strict=True)):
        return [None] * len(options)
    return [a if a == b else None for a, b in zip(earliest, latest, strict=True)]


def _in_order(options: list[list[Placement]], direction: int) -> list[Placement | None]:
    chosen: list[Placement | None] = []
    reached = -np.inf
    for fits in options:
        place = next((p for p in fits[::direction] if p.block * direction > reached), None)
        chosen.append(place)
        if place:
            reached = place.block * direction
    return chosen


def _problem(blocks: Sequence[Block], bold: BoldTiming, n_fits: int) -> str:
    series = f"{bold.name} has {bold.n_volumes} volumes at a TR of {bold.tr_s:g} s"
    if not blocks:
        return (
            f"{series}, but the EEG shows neither gradient artifact nor volume markers. "
            "Name the marker with --volume-marker, or correct the pairing with --pairs."
        )
    found = "; ".join(
        f"{block.n_complete} complete volumes with {int(block.marked.sum())} markers "
        f"at a TR of {block.period_s:.4g} s from {block.onsets_s[0]:.1f} s"
        + (", with a pause in the recording" if block.paused else "")
        for block in blocks
    )
    if not any(same_period(block.period_s, bold.tr_s) for block in blocks):
        return (
            f"{series}, but the EEG has {found}. "
            "Correct RepetitionTime in the BOLD sidecar, or the pairing with --pairs."
        )
    doubt = "more than one match is possible" if n_fits else "volume 0 is unknown"
    return f"{series}, and the EEG has {found}, so {doubt}. {_REMEDY}"
