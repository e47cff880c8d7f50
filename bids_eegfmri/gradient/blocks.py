"""Blocks of consecutive volumes, from the signal and a marker series together or from either."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_eegfmri.gradient.markers import Train
from bids_eegfmri.gradient.periods import same_period
from bids_eegfmri.gradient.scans import FoundScan

_NEAR_S = 0.05  # how far jitter can take a marker from its volume
LONGEST_LEAD_S = 0.15  # between a trigger and the first gradient
_LONGEST_GAP = 4  # missing markers in a row that are put back without the signal's support


@dataclass(frozen=True)
class Block:
    """The volumes of one scan.

    ``aborted`` says that the scanner stopped within the last volume. ``start_seen`` and
    ``stop_seen`` are False where the scan may go on beyond the recording. ``paused`` says that the
    recording was interrupted within the block.
    """

    onsets_s: np.ndarray
    marked: np.ndarray
    period_s: float
    in_signal: np.ndarray
    aborted: bool
    start_seen: bool
    stop_seen: bool
    jitter_s: float = 0.0
    offset_s: float = 0.0
    paused: bool = False

    @property
    def n_complete(self) -> int:
        return len(self.onsets_s) - self.aborted


def block_of_scan(found: FoundScan, times_s: np.ndarray) -> Block:
    """The scan's volumes, shifted to the markers' mean position where these are locked to it."""
    scan = found.scan
    period_s = scan.period_s
    grid = np.concatenate(
        [scan.onsets_s[:1] - period_s, scan.onsets_s, scan.onsets_s[-1:] + period_s]
    )
    offset_s, marked, jitter_s = _lock(grid, period_s, times_s)
    shift_s = offset_s if abs(offset_s) <= LONGEST_LEAD_S or not found.start_seen else 0.0
    onsets_s = grid + shift_s
    begins_s = onsets_s if abs(shift_s) > LONGEST_LEAD_S else grid
    slack_s = min(0.02, 0.1 * period_s)
    keep = (begins_s > scan.start_s - slack_s) & (begins_s < scan.stop_s - slack_s)
    keep &= onsets_s > -_NEAR_S
    if not keep.any():
        keep[1] = True
    missing_s = begins_s[keep][-1] + scan.active_s - scan.stop_s
    slice_s = scan.slice_period_s or 0.06
    ends_with_recording = not found.stop_seen and -period_s < missing_s < slice_s / 2
    return Block(
        onsets_s=np.maximum(onsets_s[keep], 0),
        marked=marked[keep],
        period_s=period_s,
        in_signal=np.ones(int(keep.sum()), dtype=bool),
        aborted=bool(found.stop_seen and missing_s > slice_s / 2),
        start_seen=bool(found.start_seen or begins_s[keep][0] - scan.start_s < slice_s),
        stop_seen=bool(found.stop_seen or ends_with_recording),
        jitter_s=jitter_s,
        offset_s=offset_s,
    )


def blocks_of_train(train: Train, duration_s: float, counts: Sequence[int]) -> list[Block]:
    """A block for the train, or for each part of it unless a BOLD series spans its long gaps."""
    inside = train.onsets_s < duration_s
    index = np.flatnonzero(train.marked & inside)
    cuts = np.flatnonzero(np.diff(index) > _LONGEST_GAP + 1) + 1
    spanned = any(abs(count - len(train.marked)) <= 2 for count in counts)
    blocks = []
    for part in [index] if spanned else np.split(index, cuts):
        if len(part) < 2:
            continue
        rows = slice(part[0], part[-1] + 1)
        onsets_s = np.maximum(train.onsets_s[rows], 0)
        blocks.append(
            Block(
                onsets_s=onsets_s,
                marked=train.marked[rows],
                period_s=train.period_s,
                in_signal=np.zeros(len(onsets_s), dtype=bool),
                aborted=False,
                start_seen=not _NEAR_S < onsets_s[0] < train.period_s,
                stop_seen=onsets_s[-1] + train.period_s < duration_s + _NEAR_S,
                jitter_s=train.jitter_s,
            )
        )
    return blocks


def join(blocks: Sequence[Block], breaks_s: Sequence[float]) -> list[Block]:
    """The blocks in order of time, with those that continue each other made one."""
    joined: list[Block] = []
    for block in sorted(blocks, key=lambda item: item.onsets_s[0]):
        last = joined[-1] if joined else None
        if (
            last
            and same_period(last.period_s, block.period_s)
            and abs(block.onsets_s[0] - last.onsets_s[-1] - last.period_s) < 0.01
        ):
            joined[-1] = replace(
                last,
                onsets_s=np.concatenate([last.onsets_s, block.onsets_s]),
                marked=np.concatenate([last.marked, block.marked]),
                in_signal=np.concatenate([last.in_signal, block.in_signal]),
                aborted=block.aborted,
                stop_seen=block.stop_seen,
            )
        else:
            joined.append(block)
    return [_with_breaks(block, np.asarray(breaks_s, dtype=float)) for block in joined]


def _with_breaks(block: Block, breaks_s: np.ndarray) -> Block:
    first_s, last_s = block.onsets_s[[0, -1]]
    breaks_s = breaks_s[breaks_s > 0]

    def any_within(low_s: float, high_s: float) -> bool:
        return bool(np.any((breaks_s > low_s) & (breaks_s <= high_s)))

    return replace(
        block,
        paused=any_within(first_s, last_s),
        start_seen=block.start_seen and not any_within(first_s - block.period_s, first_s - _NEAR_S),
        stop_seen=block.stop_seen and not any_within(last_s, last_s + block.period_s - _NEAR_S),
    )


def _lock(
    grid: np.ndarray, period_s: float, times_s: np.ndarray
) -> tuple[float, np.ndarray, float]:
    """The markers' offset from the grid, which of its points they mark, and their jitter."""
    marked = np.zeros(len(grid), dtype=bool)
    times_s = times_s[(times_s > grid[0] + period_s / 2) & (times_s < grid[-1])]
    if len(times_s) < 2:
        return 0.0, marked, 0.0
    index = np.searchsorted(grid + period_s / 2, times_s)
    offsets = times_s - grid[index]
    near_s = min(_NEAR_S, 0.1 * period_s)
    ordered = np.sort(offsets)
    support = np.searchsorted(ordered, ordered + near_s) - np.searchsorted(
        ordered, ordered - near_s
    )
    popular = ordered[support >= 0.8 * support.max()]
    rows = np.flatnonzero(np.abs(offsets - popular[np.argmin(np.abs(popular))]) <= near_s)
    rows = rows[np.unique(index[rows], return_index=True)[1]]  # the first of doubled markers
    index, offsets = index[rows], offsets[rows]
    if len(rows) < max(2, 0.3 * len(times_s), 0.3 * (len(grid) - 2)):
        return 0.0, marked, 0.0
    centre = np.median(offsets)
    usual = np.abs(offsets - centre) <= max(5 * np.median(np.abs(offsets - centre)), 0.002)
    offset_s = float(offsets[usual].mean())
    if offset_s < -LONGEST_LEAD_S and index[-1] == len(grid) - 1:
        index, offset_s = index - 1, offset_s + period_s  # they come late in their volumes
    marked[index] = True
    return offset_s, marked, float(offsets.std())
