"""The spike model on a real BOLD series: does it find an added response, and nothing else?"""

import json

import nibabel as nib
import numpy as np
from scipy import ndimage, stats

from benchmarks.peers import real_data
from benchmarks.table import Row, Section, Target, at_least, at_most
from bids_eegfmri.common.events import Spike
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.scans import BoldTiming
from bids_eegfmri.glm import Design, Estimate, Result, ScanClock, first_level, make_conditions
from bids_eegfmri.glm.components import ALPHA_SHARE, add_components
from bids_eegfmri.glm.design import HRF_PEAK_S
from bids_eegfmri.glm.fitting import fit_condition
from bids_eegfmri.glm.maps import t_to_z
from bids_eegfmri.glm.noise import Prepared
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

    def design(self, onsets_s: np.ndarray, power: np.ndarray | None = None) -> Design:
        """``power`` has a value per volume."""
        spikes = [Spike(EEG_LEAD_S + onset, 0, "spike", "marked") for onset in onsets_s]
        times_s = EEG_LEAD_S + np.arange(self.clock.n_volumes) * self.clock.tr_s
        bands = {} if power is None else {"alpha": (times_s, power)}
        design = first_level.design_run(
            make_conditions(spikes, bands, self.clock),
            self.clock,
            self.done.start_time_s,
            self.done.confounds,
            self.kept,
            SETTINGS,
            StepRecord("", ""),
        )
        assert design is not None
        return design

    def prepare(self, design: Design, gain: np.ndarray | float = 1) -> Prepared:
        return first_level.prepare_series(
            self.series * gain, self.grid, self.mask, design, SETTINGS
        )


def fit(data: Prepared, design: Design) -> Result:
    record = StepRecord("", "")
    usable = first_level.usable_lags(design, SETTINGS, record)
    design = add_components(data, design, usable, SETTINGS.fwe_alpha, record)
    return first_level.fit_design(data, design, usable, SETTINGS, record)[0]


def largest_z(estimate: Estimate) -> float:
    """Of either sign; turning a whole map into z takes longer than fitting it."""
    return float(t_to_z(np.max(np.abs(estimate.effect) / np.sqrt(estimate.variance)), estimate.dof))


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
    raw = image.get_fdata(dtype=np.float32)
    grid = Grid(raw.shape[:3], image.affine)
    timing = BoldTiming(
        "bold", sidecar["RepetitionTime"], raw.shape[3], tuple(sidecar["SliceTiming"])
    )
    scan = Scan(raw, grid, timing)
    rows = null_rows(scan, timing, 10 if quick else 100)
    rows += response_rows(scan, raw, timing, per_event=True)
    if not quick:
        rows += response_rows(scan, raw, timing, per_event=False)
        rows += widespread_rows(scan, timing)
    note = (
        "The real series goes through our preprocessing and the default model. Trains have 20 to "
        "25 events at random times. For localisation, Gaussian foci (12 mm FWHM) are added to the "
        "raw series at each slice's own time, each with its own train and a peak time from 3 to "
        "9 s; each train's strongest cluster is compared with its focus. In '2 % at most' the "
        "largest sum of overlapping responses is 2 %, about 1 % per event. Widespread responses of "
        "0.5 % per event or SD of power are added to a third of the preprocessed brain."
    )
    return [Section(TITLE, rows, note)]


def null_rows(scan: Scan, timing: BoldTiming, n_trains: int) -> list[Row]:
    rng = np.random.default_rng(1000)
    designs = [scan.design(random_train(rng, timing)) for _ in range(n_trains)]
    data = scan.prepare(designs[0])
    found = 0
    every_lag = np.ones(len(SETTINGS.lags), dtype=bool)
    for design in designs:
        estimates = (
            fit_condition(white, design, design.conditions[0], every_lag)
            for white in (data.plain, data.denoised)
        )
        # No threshold is below Bonferroni's, so surrogates are not needed where nothing passes it.
        if any(largest_z(e) > e.bonferroni_z(SETTINGS.fwe_alpha * ALPHA_SHARE) for e in estimates):
            found += bool(fit(data, design).clusters)
    case, measure = f"No response, {n_trains} trains", "Trains with any cluster (%)"
    return [Row(case, measure, 100 * found / n_trains, "real", at_most(10), digits=0)]


def widespread_rows(scan: Scan, timing: BoldTiming) -> list[Row]:
    """The noise components must not take a response with them."""
    rng = np.random.default_rng(1002)
    along = np.indices(scan.grid.shape)[1]
    region = scan.mask & (along <= np.quantile(along[scan.mask], 1 / 3))
    core = ndimage.binary_erosion(region, iterations=2)
    power = ndimage.gaussian_filter1d(rng.normal(size=timing.n_volumes), 2)
    rows = []
    for design in (scan.design(random_train(rng, timing)), scan.design(np.empty(0), power)):
        label = design.conditions[0].label
        added = np.multiply.outer(region, 0.005 * design.eeg_columns[f"{label}_lag0"], dtype="f4")
        result = fit(scan.prepare(design, 1 + added), design)
        estimate, lag = result.estimate, SETTINGS.lags.index(0)
        inside = core[estimate.mask]
        amplitude = 100 * float(estimate.effect[lag, inside].mean()) / 0.5
        found = 100 * float(np.mean(estimate.z[lag, inside] > result.threshold_z))
        case = f"Widespread response to {label}"
        rows += [
            Row(
                case, "Amplitude found (% of added)", amplitude, "hybrid", Target(80, 120), digits=0
            ),
            Row(case, "Its voxels beyond the threshold (%)", found, "hybrid", digits=0),
        ]
    return rows


def response_rows(scan: Scan, raw: np.ndarray, timing: BoldTiming, *, per_event: bool) -> list[Row]:
    rng = np.random.default_rng(1001)
    grid = scan.grid
    world = transform_points(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))
    free = ndimage.binary_erosion(scan.mask, iterations=2)
    times_s = np.add.outer(timing.slice_times_s, np.arange(timing.n_volumes) * timing.tr_s)
    added, foci = raw.copy(order="F"), []
    for peak_s in range(3, 10):
        centre = rng.choice(world[free]) + rng.uniform(-1.5, 1.5, 3)
        distance_mm = np.linalg.norm(world - centre, axis=-1)
        free &= distance_mm > 40
        onsets_s = random_train(rng, timing)
        course = response(times_s[..., None] - onsets_s, peak_s)
        course /= response(np.array([peak_s]), peak_s) if per_event else course.max()
        blob = 0.5 ** ((distance_mm / 6) ** 2)
        added *= 1 + (0.02 * blob[..., None]).astype("f4") * course.astype("f4")
        foci.append((centre, onsets_s, peak_s))

    scan = Scan(added, grid, timing)
    data = scan.prepare(scan.design(foci[0][1]))
    errors_mm, peak_errors_s = [], []
    for centre, onsets_s, peak_s in foci:
        if clusters := fit(data, scan.design(onsets_s)).clusters:
            errors_mm.append(float(np.linalg.norm(clusters[0].position_mm - centre)))
            peak_errors_s.append(abs(clusters[0].lag_s + HRF_PEAK_S - peak_s))
    case = f"2 % {'per event' if per_event else 'at most'}, {len(foci)} foci"
    hits = sum(error <= 6 for error in errors_mm)
    target = at_least(len(foci))
    worst_mm, worst_s = (max(errors, default=np.nan) for errors in (errors_mm, peak_errors_s))
    return [
        Row(case, "Foci with the top cluster within 6 mm", hits, "hybrid", target, digits=0),
        Row(case, "Foci with no cluster", len(foci) - len(errors_mm), "hybrid", digits=0),
        Row(case, "Largest distance of a top cluster (mm)", worst_mm, "hybrid", digits=1),
        Row(case, "Largest error of its peak time (s)", worst_s, "hybrid", digits=1),
    ]
