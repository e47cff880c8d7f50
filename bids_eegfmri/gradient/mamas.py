"""Movement adjusted moving average subtraction.

Sun (2009), section 5.3.4. Departures: slices are aligned by band-limited interpolation in place
of cubic splines, after decimation; what sets a slice's place in the volume apart, such as the
pause, is taken from the mean volume; the thesis gives no decay for Becker's weights, and ours
halve in 30 slices; brief movements are repaired from the two most opposed channels in place of F3
and Iz, and only where the high frequencies confirm them, so that spikes are spared.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bids_eegfmri.common.scans import HeadTrack
from bids_eegfmri.gradient.epochs import Epochs
from bids_eegfmri.gradient.job import Job
from bids_eegfmri.gradient.results import Scan, VolumeTiming
from bids_eegfmri.gradient.shrinkage import Shrinker
from bids_eegfmri.gradient.slices import slice_model

REFERENCE = (
    "Sun L (2009). Simultaneous recording of EEG and fMRI: new approach to remove gradient and "
    "ballistocardiogram EEG-artifacts. Dissertation, Otto-von-Guericke-Universität Magdeburg."
)
DESCRIPTION = (
    "The gradient artifact was removed by movement adjusted moving average subtraction (Sun, "
    "2009): each slice's template was a weighted average of 50 to 120 nearby slices at the same "
    "head position, and residuals of brief movements were removed across channels."
)
_LEVEL_MM = 0.1
_FEWEST_PER_LEVEL = 200
_FEWEST, _MOST, _FARTHEST = 50, 120, 200
_HALF_WEIGHT_SLICES = 30


def slice_onsets_s(scan: Scan) -> np.ndarray:
    """(volumes, slices); where no slices show in the artifact, a volume is one slice."""
    return scan.onsets_s[:, None] + np.arange(scan.n_slices or 1) * (scan.slice_period_s or 0)


def head_position_mm(
    scan: Scan, timing: VolumeTiming, tracks: Sequence[HeadTrack]
) -> np.ndarray | None:
    """The head's y displacement at each slice, or None if no BOLD series of this scan has one."""
    from scipy.interpolate import CubicSpline

    for track in tracks:
        rows = np.array([name == track.bold_name for name in timing.bold_name], dtype=bool)
        rows &= (timing.onsets_s > scan.start_s - scan.period_s) & (timing.onsets_s < scan.stop_s)
        known = np.isfinite(track.parameters[:, 1])
        if rows.any() and known.sum() > 1:
            zero_s = np.mean(timing.onsets_s[rows] - timing.volume[rows] * scan.period_s)
            times = track.volume_times[known]
            at = np.clip((slice_onsets_s(scan).ravel() - zero_s) / scan.period_s, *times[[0, -1]])
            return CubicSpline(times, track.parameters[known, 1])(at)
    return None


def subtract_mamas(job: Job, position_mm: np.ndarray | None) -> int:
    """Cleans ``job.data`` in place, and returns how many slices were repaired across channels."""
    scan, steady = job.scan, job.steady
    # The plain mean volume would add its own EEG to every slice.
    rest = job.deviations[steady].mean(axis=0)
    shrinker = Shrinker(job.deviations - rest, steady, job.epochs.hz)
    shrunk = shrinker.shrink(job.mean + rest, int(steady.sum()), slice_model(scan, job.epochs.hz))
    job.epochs.subtract(job.data, shrunk - job.mean)
    onsets_s = slice_onsets_s(scan)
    usable = np.repeat(steady, onsets_s.shape[1])
    levels = np.zeros(onsets_s.size, int) if position_mm is None else position_levels(position_mm)
    period_s = scan.slice_period_s or scan.period_s
    stop_s = job.epochs.stop / job.epochs.sfreq
    slices = Epochs(onsets_s.ravel(), period_s, scan.start_s, stop_s, job.epochs.sfreq)
    spectra = slices.analyse(job.data)
    templates = (weight_matrix(levels, usable) @ spectra.reshape(len(slices), -1)).reshape(
        spectra.shape
    )
    templates[:, :, 0] = 0
    for number, samples, wave in slices.waveforms(templates):
        # A volume's last slice ends before the pause does.
        n = np.clip(
            int(slices.onsets[number] + slices.period) + 1 - samples.start, 0, wave.shape[1]
        )
        job.data[:, samples.start : samples.start + n] -= wave[:, :n]
    return _repair_brief_movements(job, slices)


def position_levels(position_mm: np.ndarray) -> np.ndarray:
    """Section 5.3.4.2: ranges of at most 0.1 mm, merged until each holds 200 slices."""
    n = max(int(np.ceil(np.ptp(position_mm) / _LEVEL_MM)), 1)
    fine = np.searchsorted(
        np.linspace(position_mm.min(), position_mm.max(), n + 1)[1:-1], position_mm
    )
    merged = np.zeros(n, dtype=int)
    level = held = 0
    for index, count in enumerate(np.bincount(fine, minlength=n)):
        merged[index] = level
        held += count
        if held >= _FEWEST_PER_LEVEL:
            level, held = level + 1, 0
    return np.minimum(merged, max(level - 1, 0))[fine]


def weight_matrix(levels: np.ndarray, usable: np.ndarray) -> sparse.csr_array:
    """Algorithm 5.5: the nearest slices at the same level, else at the levels next to it."""
    pool = np.flatnonzero(usable)
    members, values = [], []
    for number, level in enumerate(levels):
        middle = np.searchsorted(pool, number)
        near = pool[max(middle - _FARTHEST, 0) : middle + _FARTHEST + 1]
        near = near[near != number]
        apart = np.abs(levels[near] - level)
        enough = min(_FEWEST, len(near)) - 1
        near = near[apart <= np.partition(apart, enough)[enough]]
        near = near[np.argsort(np.abs(near - number), kind="stable")[:_MOST]]
        weights = 0.5 ** (np.arange(len(near)) // 2 / _HALF_WEIGHT_SLICES)
        members.append(near)
        values.append((weights / weights.sum()).astype(np.float32))
    starts = np.cumsum([0, *map(len, members)])
    return sparse.csr_array(
        (np.hstack(values), np.hstack(members), starts), shape=(len(levels),) * 2
    )


def _repair_brief_movements(job: Job, slices: Epochs) -> int:
    """Section 5.3.4.5: where averaging over time fails, average over channels."""
    from scipy import signal

    eeg, sfreq = job.eeg, slices.sfreq
    spans = [
        slice(a, b) for a, b in zip(slices.bounds, slices.bounds[1:], strict=False) if b - a > 4
    ]
    if len(eeg) < 4 or not spans:
        return 0
    swing = np.array([np.ptp(job.data[eeg, span], axis=1).max() for span in spans])
    rough = np.array([np.median(np.diff(job.data[eeg, span], 2).std(axis=1)) for span in spans])
    quiet = job.data[eeg, : max(slices.start - round(0.1 * sfreq), 0)]
    usual = np.ptp(quiet, axis=1).max() if quiet.shape[1] > sfreq else np.quantile(swing, 0.9)
    sos = signal.butter(3, min(40, 0.4 * sfreq), fs=sfreq, output="sos")
    damaged = np.flatnonzero((swing > 2 * usual) & (rough > 4 * np.median(rough)))
    for number in damaged:
        epoch = job.data[eeg, spans[number]]
        offsets = epoch.mean(axis=1, keepdims=True)
        epoch -= offsets
        product = epoch @ epoch.T
        size = np.sqrt(np.diag(product)) + 1e-12
        strongest = int(np.argmax(size))
        groups = [
            product[reference] / size / size[reference] > 0.6
            for reference in (strongest, int(np.argmin(product[strongest])))
        ]
        template = epoch[groups[0]].mean(axis=0)
        if groups[1].any() and not (groups[0] & groups[1]).any():
            template = template - epoch[groups[1]].mean(axis=0)
        alpha = np.clip(np.round(epoch @ template / (template @ template), 1), -2.5, 2.5)
        left = epoch - np.outer(alpha, template)
        job.data[eeg, spans[number]] = offsets + signal.sosfiltfilt(
            sos, left, padlen=left.shape[1] - 1
        )
    return len(damaged)
