"""The spike model on a real BOLD series: does it find an added response, and nothing else?"""

import json

import nibabel as nib
import numpy as np
from scipy import ndimage, stats

from benchmarks.peers import real_data
from benchmarks.table import Row, Section, at_least, at_most
from bids_eegfmri.common.events import Spike
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.scans import BoldTiming
from bids_eegfmri.glm import Design, Result, ScanClock, first_level, make_conditions
from bids_eegfmri.glm.noise import Whitened
from bids_eegfmri.motion import Grid, correct_series
from bids_eegfmri.motion.confounds import brain_mask
from bids_eegfmri.motion.rigid import transform_points
from bids_eegfmri.settings.fmri import GlmSettings

TITLE = "Spike-informed maps"
SETTINGS = GlmSettings()
# EEG starts before the scan, so that its clock has to be converted.
EEG_LEAD_S = 17.3


class Scan:
    """A series, preprocessed once, that can be modelled with any events."""

    def __init__(self, raw: np.ndarray, grid: Grid, timing: BoldTiming):
        self.series, self.grid = raw.copy(order="F"), grid
        self.done = correct_series(self.series, grid, timing)
        self.mask = brain_mask(self.done.mean)
        self.clock = ScanClock(EEG_LEAD_S + np.arange(timing.n_volumes) * timing.tr_s, timing.tr_s)
        unsteady = np.arange(timing.n_volumes) < self.done.reference_volume
        self.kept = first_level.choose_volumes(
            self.clock, [], self.done.confounds, unsteady, SETTINGS, StepRecord("", "")
        )

    def design(self, onsets_s: np.ndarray) -> Design:
        spikes = [Spike(EEG_LEAD_S + onset, 0, "spike", "marked") for onset in onsets_s]
        design = first_level.design_run(
            make_conditions(spikes, {}, self.clock),
            self.clock,
            self.done.start_time_s,
            self.done.confounds,
            self.kept,
            SETTINGS,
            StepRecord("", ""),
        )
        assert design is not None
        return design

    def prepare(self, design: Design) -> Whitened:
        return first_level.prepare_series(self.series, self.grid, self.mask, design, SETTINGS)


def fit(data: Whitened, design: Design) -> Result:
    record = StepRecord("", "")
    usable = first_level.usable_lags(design, SETTINGS, record)
    return first_level.fit_design(data, design, usable, SETTINGS, record)[0]


def random_train(rng: np.random.Generator, timing: BoldTiming) -> np.ndarray:
    return np.sort(rng.uniform(0, timing.n_volumes * timing.tr_s - 10, rng.integers(20, 26)))


def response(after_s: np.ndarray, peak_s: float) -> np.ndarray:
    """Two gamma densities that widen as they peak later: not the model's shifted HRF."""
    shape = stats.gamma.pdf(after_s, peak_s + 1) - stats.gamma.pdf(after_s, peak_s + 11) / 6
    return shape.sum(axis=-1)


def run(quick: bool) -> list[Section]:
    folder = real_data()
    if folder is None:
        return [Section(TITLE, [], "BIDS_EEGFMRI_TEST_DATA is not set.")]
    image = nib.load(folder / "mri" / "bold.nii.gz")
    sidecar = json.loads((folder / "mri" / "bold.json").read_text())
    raw = np.array(image.dataobj, dtype=np.float32)
    grid = Grid(raw.shape[:3], image.affine)
    timing = BoldTiming(
        "bold", sidecar["RepetitionTime"], raw.shape[3], tuple(sidecar["SliceTiming"])
    )
    scan = Scan(raw, grid, timing)
    rows = null_rows(scan, timing, 10 if quick else 100)
    rows += response_rows(scan, raw, timing, (3, 9) if quick else (3, 4, 5, 6, 7, 8, 9))
    note = (
        "The real series goes through our preprocessing and the default model. Trains have 20 to "
        "25 events at random times. For localisation, Gaussian foci (12 mm FWHM) are added "
        "to the raw series at each slice's own time, each with its own train, a peak between 3 and "
        "9 s, and a largest change of 2 %; each train's strongest cluster is compared with its "
        "focus."
    )
    return [Section(TITLE, rows, note)]


def null_rows(scan: Scan, timing: BoldTiming, n_trains: int) -> list[Row]:
    rng = np.random.default_rng(1000)
    designs = [scan.design(random_train(rng, timing)) for _ in range(n_trains)]
    data = scan.prepare(designs[0])
    found, thresholds = 0, []
    for design in designs:
        result = fit(data, design)
        found += bool(result.clusters)
        thresholds.append(result.threshold_z)
    case = f"No response, {n_trains} trains"
    return [
        Row(
            case,
            "Trains with any cluster (%)",
            100 * found / n_trains,
            "real",
            at_most(10),
            digits=0,
        ),
        Row(case, "Median threshold (z)", float(np.median(thresholds)), "real"),
    ]


def response_rows(
    scan: Scan, raw: np.ndarray, timing: BoldTiming, peaks_s: tuple[int, ...]
) -> list[Row]:
    rng = np.random.default_rng(1001)
    grid = scan.grid
    world = transform_points(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))
    free = ndimage.binary_erosion(scan.mask, iterations=2)
    times_s = np.add.outer(timing.slice_times_s, np.arange(timing.n_volumes) * timing.tr_s)
    added, foci = raw.copy(order="F"), []
    for peak_s in peaks_s:
        centre = rng.choice(world[free]) + rng.uniform(-1.5, 1.5, 3)
        distance_mm = np.linalg.norm(world - centre, axis=-1)
        free &= distance_mm > 40
        onsets_s = random_train(rng, timing)
        course = response(times_s[..., None] - onsets_s, peak_s)
        blob = 0.5 ** ((distance_mm / 6) ** 2)
        added *= 1 + (0.02 * blob[..., None]).astype("f4") * (course / course.max()).astype("f4")
        foci.append((centre, onsets_s, peak_s))

    scan = Scan(added, grid, timing)
    data = scan.prepare(scan.design(foci[0][1]))
    errors_mm, lag_errors_s, peak_z = np.full((3, len(foci)), np.nan)
    for index, (centre, onsets_s, peak_s) in enumerate(foci):
        if clusters := fit(data, scan.design(onsets_s)).clusters:
            errors_mm[index] = np.linalg.norm(clusters[0].position_mm - centre)
            lag_errors_s[index] = abs(clusters[0].lag_s + 5 - peak_s)
            peak_z[index] = clusters[0].peak_z
    case = f"2 % response, {len(foci)} foci"
    return [
        Row(
            case,
            "Top cluster within 6 mm (%)",
            100 * np.mean(errors_mm <= 6),
            "hybrid",
            at_least(100),
            digits=0,
        ),
        Row(case, "Largest distance (mm)", errors_mm.max(), "hybrid", at_most(6), digits=1),
        Row(case, "Median distance (mm)", np.median(errors_mm), "hybrid", digits=1),
        Row(case, "Largest error of the peak time (s)", lag_errors_s.max(), "hybrid", digits=1),
        Row(case, "Weakest peak (z)", peak_z.min(), "hybrid", digits=1),
    ]
