"""From an image to named electrodes: search, label, search again, and judge the result."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.electrodes.bumps import (
    Bumps,
    find_bumps,
    find_crowded,
    with_ground,
)
from bids_eegfmri.electrodes.labelling import (
    MIN_MATCHES,
    InView,
    Labelling,
    gains,
    rank_labellings,
    settle,
)
from bids_eegfmri.electrodes.orientation import header_doubt
from bids_eegfmri.electrodes.rays import unit
from bids_eegfmri.electrodes.scalp import Scalp, find_scalp, refit_scalp
from bids_eegfmri.electrodes.search import Targets
from bids_eegfmri.electrodes.templates import UNLIKELY, Template
from bids_eegfmri.electrodes.volume import Volume
from bids_eegfmri.electrodes.warp import best_warp

Outcome = Literal["located", "ambiguous", "poor_fit", "wrong_orientation", "no_electrodes"]

METHOD = "scalp protrusions"
REFERENCE = (
    "Rodriguez C (2016). Improvements to simultaneous electroencephalography - functional magnetic "
    "resonance imaging and electroencephalographic source localization. PhD thesis, University of "
    "California, Los Angeles."
)
# Log odds by which the labelling must beat any other. Far above what the odds alone would ask,
# because real caps are not as the model has them.
SURE_MARGIN = 12.0
MIN_EXPLAINED = 0.7
MAX_RELATIVE_MISFIT = 0.2
TALL_MM = 8.0


@dataclass(frozen=True)
class Electrodes:
    """What one image shows. Only the outcomes ``located`` and ``ambiguous`` have positions.

    Positions are scalp contact points in the image's world frame. ``unnamed_mm`` are the clear
    protrusions that were given no channel's name.
    """

    outcome: Outcome
    record: StepRecord
    scalp: Scalp
    unnamed_mm: np.ndarray
    names: list[str] = field(default_factory=list)
    positions_mm: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    detected: np.ndarray = field(default_factory=lambda: np.empty(0, bool))


def locate(
    data: np.ndarray,
    affine: np.ndarray,
    templates: Sequence[Template],
    *,
    header_fault: str | None = None,
) -> Electrodes:
    """Find and name the electrodes in a 3-D image whose ``affine`` gives RAS millimetres.

    After Rodriguez (2016), ch. 3, with the second search that its discussion proposes.
    ``header_fault`` says why the affine's left and right cannot be trusted, if they cannot.
    """
    volume = Volume(data, affine)
    scalp = find_scalp(volume)
    bumps = find_bumps(scalp)
    record = StepRecord("electrodes", METHOD, references=[REFERENCE])
    n_clear = int(bumps.clear.sum())
    record.metrics = {"n_protrusions": n_clear, "n_detected": 0, "n_estimated": 0}

    def nothing(outcome: Outcome) -> Electrodes:
        record.metrics["outcome"] = outcome
        return Electrodes(outcome, record, scalp, bumps.points_mm[bumps.clear])

    if np.sum(bumps.clear & (bumps.ground_mm < 0.6)) < MIN_MATCHES:
        return nothing("no_electrodes")
    if header_fault:
        record.severe(
            f"The image seems to show a cap, but {header_fault}. No electrode positions were "
            "written, as left and right are never guessed. Convert the image again."
        )
        return nothing("wrong_orientation")
    if not templates:
        record.warn(
            f"The scalp has {n_clear} protrusions that may be electrodes, but the channel names "
            "belong to no known cap. Name one with --electrode-template."
        )
        return nothing("poor_fit")

    ranked = rank_labellings(templates, _targets(scalp, bumps), _in_view(scalp))
    fault = _fault(ranked[0], scalp, bumps) if ranked else "no way of placing it matches them"
    doubt = header_doubt(scalp)
    if doubt and (fault or _fits_turned(ranked[0], scalp, bumps)):
        record.severe(
            f"The anatomy contradicts the image's header: {doubt}. No electrode positions were "
            "written, as left and right cannot be trusted. Convert the image again."
        )
        return nothing("wrong_orientation")
    if fault:
        record.warn(
            f"Poor fit: the scalp has {n_clear} protrusions, but the template {templates[0].name} "
            f"does not fit them ({fault}). No electrode positions were written. If the image shows "
            "the cap, give its layout with --electrode-template."
        )
        return nothing("poor_fit")
    if doubt:
        record.warn(
            f"The anatomy seems to contradict the image's header: {doubt}. The cap fits only as "
            "the header has it, so the header was followed. Check the figure."
        )
    return _conclude(ranked, volume, scalp, bumps, record)


def _targets(scalp: Scalp, bumps: Bumps) -> Targets:
    clutter = np.where(bumps.clear, 0.7, 4 + 40 * np.minimum(bumps.ground_mm, 1))
    return Targets(unit(bumps.points_mm - scalp.centre_mm), clutter, bumps.clear)


def _in_view(scalp: Scalp) -> InView:
    """Where an electrode would have been noticed: on scalp that is in the image and not cut."""
    intact = scalp.seen & (scalp.radius_mm > scalp.cranium_mm - 8)
    intact &= scalp.grid.directions[:, 2] > -0.6
    return lambda directions: scalp.grid.lookup(intact, directions)


def _misfit(labelling: Labelling, scalp: Scalp, bumps: Bumps) -> np.ndarray:
    """The angle between each labelled protrusion and where the others would put it."""
    found = unit(bumps.points_mm[labelling.match[labelling.rows]] - scalp.centre_mm)
    return np.linalg.norm(found - labelling.warp.expected[labelling.rows], axis=1)


def _fault(labelling: Labelling, scalp: Scalp, bumps: Bumps) -> str | None:
    """Why the labelling might be chance, or another cap's, if it might."""
    template, rows = labelling.template, labelling.rows
    firm = bumps.clear[labelling.match[rows]]
    worn = template.presence > UNLIKELY
    expected = _in_view(scalp)(labelling.warp.expected[worn]).sum()
    if firm.sum() < max(MIN_MATCHES, 0.2 * expected):
        return f"only {firm.sum()} of {expected:.0f} electrodes in view are matched"
    explained = np.sum(firm & worn[rows]) / bumps.clear.sum()
    if explained < MIN_EXPLAINED:
        return f"it explains only {explained:.0%} of them"
    misfit = np.median((_misfit(labelling, scalp, bumps) / template.spacing[rows])[firm])
    if misfit > MAX_RELATIVE_MISFIT:
        return f"they lie {misfit:.0%} of the electrodes' spacing from where it has them"
    return None


def _fits_turned(best: Labelling, scalp: Scalp, bumps: Bumps) -> bool:
    """Whether the cap fits about as well if it faces another way than the header says."""
    targets, in_view = _targets(scalp, bumps), _in_view(scalp)
    quarter = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    for turn in (quarter @ quarter, quarter, quarter.T):
        turned = replace(targets, directions=targets.directions @ turn)
        ranked = rank_labellings([best.template], turned, lambda d, t=turn: in_view(d @ t.T))
        if ranked and ranked[0].score > best.score - SURE_MARGIN:
            return True
    return False


def _search_again(
    first: Labelling, volume: Volume, scalp: Scalp, bumps: Bumps
) -> tuple[Scalp, Bumps]:
    """Search once more, knowing the electrodes' size and where the template expects them."""
    clear = bumps[bumps.clear]
    peers = bumps[first.match[(first.match >= 0) & bumps.clear[first.match]]]
    radius_mm, top_mm = float(np.median(peers.radius_mm)), float(np.median(peers.top_mm))
    expected = first.warp.expected[first.template.presence > UNLIKELY]
    sites_mm = np.r_[clear.points_mm, scalp.point(expected)]
    scalp = refit_scalp(volume, scalp, scalp.near(sites_mm, np.full(len(sites_mm), radius_mm + 4)))

    expected_mm = scalp.point(expected)
    bumps = find_bumps(scalp, expected_mm)
    if top_mm > TALL_MM:
        alike = bumps.clear | (np.abs(np.log(bumps.radius_mm / radius_mm)) < 0.2)
        taken = KDTree(bumps.points_mm[alike])
        vacant = expected_mm[taken.query(expected_mm)[0] > 4]
        crowded = find_crowded(scalp, vacant, radius_mm, top_mm).distinct()
        crowded = crowded[taken.query(crowded.points_mm)[0] > 1.2 * radius_mm]
        bumps = with_ground(scalp, bumps + crowded)
    return scalp, bumps


def _sure(labelling: Labelling, scalp: Scalp, bumps: Bumps) -> np.ndarray:
    """Which of the labelled protrusions are beyond doubt that electrode."""
    rows = labelling.rows
    columns = labelling.match[rows]
    own = bumps[columns]
    peers = own[own.clear]
    size = np.abs(np.log(own.radius_mm / np.median(peers.radius_mm)))
    usual_top = np.median(peers.top_mm)
    misfit = _misfit(labelling, scalp, bumps)
    # Below a voxel or so, the misfit is that of our own measurement.
    strayed = misfit / np.maximum(labelling.warp.deviation[rows], 0.012)

    shapely = (own.roundness > 0.85) & (own.elongation < 1.3) & (size < 0.4)
    shapely &= (own.relief_mm > 2 * own.ground_mm) & (own.top_mm < 1.5 * usual_top + 1)
    tall = (usual_top > TALL_MM) & (np.abs(own.top_mm / usual_top - 1) < 0.25) & (size < 0.2)
    tall &= own.elongation < 1.4
    sure = own.clear & (size < 0.7) & (strayed < 4.5) | (shapely | tall) & (strayed < 3)
    sure &= misfit < 0.45 * labelling.template.spacing[rows]

    # Neither may another protrusion suit the electrode nearly as well, nor another electrode it.
    gain = gains(labelling.template, labelling.warp, _targets(scalp, bumps))
    chosen = gain[rows, columns]
    gain[rows, columns] = -np.inf
    return sure & (chosen > np.maximum(gain[rows].max(1), gain[:, columns].max(0)) + 2.5)


def _conclude(
    ranked: list[Labelling], volume: Volume, scalp: Scalp, bumps: Bumps, record: StepRecord
) -> Electrodes:
    first = ranked[0]
    names = first.named
    rivals = [
        other
        for other in ranked[1:]
        if sum(other.named.get(name) != target for name, target in names.items()) > 0.3 * len(names)
    ]
    margin = first.score - max([other.score for other in rivals], default=0.0)
    # A label is in dispute where a labelling nearly as good gives its protrusion another name.
    disputed = {
        target
        for other in ranked[1:]
        if other.score > first.score - SURE_MARGIN
        for name, target in other.named.items()
        if names.get(name) != target
    }

    template = first.template
    before = _targets(scalp, bumps).directions
    warp, stiffness = best_warp(template.directions, first.rows, before[first.match[first.rows]])
    scalp, bumps = _search_again(replace(first, warp=warp), volume, scalp, bumps)
    targets = _targets(scalp, bumps)
    moved, successor = KDTree(targets.directions).query(before)
    successor[moved > 0.04] = -1
    match = np.where(first.match >= 0, successor[first.match], -1)
    best = settle(template, match, targets, _in_view(scalp), stiffness)
    assert best
    undisputed = ~np.isin(best.match[best.rows], successor[list(disputed)])
    rows = best.rows[_sure(best, scalp, bumps) & undisputed]
    ambiguous = margin < SURE_MARGIN or len(rows) < MIN_MATCHES
    if ambiguous:
        rows = best.rows

    measured = bumps.points_mm[best.match[rows]]
    warp = best_warp(template.directions, rows, targets.directions[best.match[rows]])[0]
    positions, off_scalp = _place(scalp, warp.expected)
    misfit_mm = float(np.median(np.linalg.norm(positions[rows] - measured, axis=1)))
    positions[rows] = measured
    detected = np.isin(np.arange(len(positions)), rows) & (not ambiguous)
    recorded = template.recorded
    unnamed = bumps.clear & ~np.isin(np.arange(len(bumps)), best.match[rows[recorded[rows]]])

    outcome: Outcome = "ambiguous" if ambiguous else "located"
    record.metrics |= {
        "outcome": outcome,
        "template": template.name,
        "n_detected": int(np.sum(detected & recorded)),
        "n_estimated": int(np.sum(~detected & recorded)),
        "misfit_mm": misfit_mm,
        "label_margin": float(margin),
        "cap_rotation_deg": best.pose.as_euler("xyz", degrees=True).round(1).tolist(),
    }
    _describe(record, int(np.sum(off_scalp & ~detected & recorded)))
    return Electrodes(
        outcome,
        record,
        scalp,
        bumps.points_mm[unnamed],
        [name for name in template.channels if name is not None],
        positions[recorded],
        detected[recorded],
    )


def _place(scalp: Scalp, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points on the scalp, or on the cranium's ellipsoid where the image has no scalp, and which."""
    radius, cranium, seen = (
        scalp.grid.lookup(values, directions)
        for values in (scalp.radius_mm, scalp.cranium_mm, scalp.seen)
    )
    cut = radius < cranium - 15
    points = scalp.centre_mm + directions * np.where(cut, cranium, radius)[:, None]
    return points, cut | (seen < 0.5)


def _describe(record: StepRecord, n_off_scalp: int) -> None:
    metrics = record.metrics
    record.description = (
        "Electrodes were found as round protrusions of the scalp in the anatomical image and "
        f"labelled by a smooth warp of the template {metrics['template']} (after Rodriguez, 2016); "
        f"{metrics['n_detected']} were detected and {metrics['n_estimated']} estimated from the "
        "warp."
    )
    if metrics["outcome"] == "ambiguous":
        record.severe(
            "The labels are ambiguous: the template shifted by one electrode fits about as well. "
            "Every position is written as estimated, and may be that of its neighbour."
        )
    elif metrics["n_detected"] < metrics["n_estimated"]:
        record.warn(
            f"Only {metrics['n_detected']} electrodes were detected; the other "
            f"{metrics['n_estimated']} are estimated from them and may be a centimetre off."
        )
    if metrics["misfit_mm"] > 5:
        record.warn(
            f"Poor fit: the electrodes lie a median {metrics['misfit_mm']:.1f} mm from the warped "
            "template, and the estimated ones will be at least as far off."
        )
    if n_off_scalp:
        record.info(
            f"{n_off_scalp} estimated electrodes lie where the image has no scalp (beyond its field "
            "of view, or on a removed face), and were put on a smooth continuation of the head."
        )
