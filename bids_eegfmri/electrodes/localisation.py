"""From an image to named electrodes: search, label, search again, and say how well it went."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.electrodes.bumps import Bumps, find_bumps
from bids_eegfmri.electrodes.labelling import MIN_MATCHES, InView, Labelling, settle
from bids_eegfmri.electrodes.orientation import face_side, header_doubt
from bids_eegfmri.electrodes.rays import unit
from bids_eegfmri.electrodes.scalp import Scalp, find_scalp
from bids_eegfmri.electrodes.search import Targets
from bids_eegfmri.electrodes.second_search import Likeness, search_again
from bids_eegfmri.electrodes.templates import UNLIKELY, Template
from bids_eegfmri.electrodes.verdict import SURE_MARGIN, Verdict, beyond_doubt, judge
from bids_eegfmri.electrodes.volume import Volume
from bids_eegfmri.electrodes.warp import best_warp, interpolate

Outcome = Literal["located", "ambiguous", "poor_fit", "wrong_orientation", "no_electrodes"]

METHOD = "scalp protrusions"
REFERENCE = (
    "Rodriguez C (2016). Improvements to simultaneous electroencephalography - functional magnetic "
    "resonance imaging and electroencephalographic source localization. PhD thesis, University of "
    "California, Los Angeles."
)
# Protrusions per steradian that are no electrodes, yet look clearly or somewhat like one.
CLEAR_CLUTTER, FAINT_CLUTTER = 0.7, 4.0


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
    # Lumps of anatomy would bend the warp towards themselves.
    bumps = bumps[(bumps.clear | bumps.disc) & ~scalp.exposed(bumps.points_mm)]
    record = StepRecord("electrodes", METHOD, references=[REFERENCE])
    record.metrics = {"n_protrusions": int(bumps.clear.sum()), "n_detected": 0, "n_estimated": 0}

    verdict = _label(scalp, bumps, templates, header_fault, record)
    if isinstance(verdict, Verdict):
        found = _complete(verdict, volume, scalp, bumps, record)
    else:
        found = Electrodes(verdict, record, scalp, bumps.points_mm[bumps.clear])
    record.metrics["outcome"] = found.outcome
    return found


def _label(
    scalp: Scalp,
    bumps: Bumps,
    templates: Sequence[Template],
    header_fault: str | None,
    record: StepRecord,
) -> Verdict | Outcome:
    """A labelling worth completing, or why there is none."""
    if np.sum(bumps.clear & (bumps.ground_mm < 0.6)) < MIN_MATCHES:
        return "no_electrodes"
    n_clear = bumps.clear.sum()
    if not templates:
        record.warn(
            f"The scalp has {n_clear} protrusions that may be electrodes, but the channel names "
            "belong to no known cap. Name one with --electrode-template."
        )
        return "poor_fit"

    doubt = header_doubt(scalp)
    verdict = judge(templates, _targets(scalp, bumps), _in_view(scalp), any_way=bool(doubt))
    if doubt and (verdict.fault or verdict.turned_margin < SURE_MARGIN):
        header_fault = f"the anatomy contradicts its header: {doubt}"
    elif verdict.turned_margin < -SURE_MARGIN * (2 if face_side(scalp) > 0 else 0.3):
        header_fault = "the anatomy contradicts its header: the cap fits better back to front"
    if header_fault:
        record.severe(
            f"The image seems to show a cap, but {header_fault}. No electrode positions were "
            "written, as left and right are never guessed. Convert the image again."
        )
        return "wrong_orientation"
    if verdict.fault:
        name = (verdict.best.template if verdict.best else templates[0]).name
        record.warn(
            f"Poor fit: the scalp has {n_clear} protrusions, but the template {name} does not fit "
            f"them ({verdict.fault}). No electrode positions were written. If the image shows the "
            "cap, give its layout with --electrode-template."
        )
        return "poor_fit"
    if doubt:
        record.warn(
            f"The anatomy seems to contradict the image's header: {doubt}. The cap fits only as "
            "the header has it, so the header was followed. Check the figure."
        )
    return verdict


def _targets(scalp: Scalp, bumps: Bumps) -> Targets:
    clutter = np.where(bumps.clear, CLEAR_CLUTTER, FAINT_CLUTTER)
    return Targets(unit(bumps.points_mm - scalp.centre_mm), clutter, bumps.clear)


def _in_view(scalp: Scalp) -> InView:
    """Where an electrode would have been noticed: on scalp that is in the image and not cut."""
    intact = scalp.seen & (scalp.radius_mm > scalp.cranium_mm - 8)
    intact &= scalp.grid.directions[:, 2] > -0.6
    return lambda directions: scalp.grid.lookup(intact, directions)


def _complete(
    verdict: Verdict, volume: Volume, scalp: Scalp, bumps: Bumps, record: StepRecord
) -> Electrodes:
    """Search again, keep what is beyond doubt, and estimate the rest from that."""
    first = verdict.best
    assert first is not None
    template, matched = first.template, first.match[first.rows]
    before = unit(bumps.points_mm - scalp.centre_mm)
    warp, stiffness = best_warp(template, first.rows, before[matched])
    scalp, bumps, likeness = search_again(
        volume,
        scalp,
        peers=bumps[matched[bumps.clear[matched]]],
        others_mm=bumps.points_mm[bumps.clear],
        expected=warp.expected[template.presence > UNLIKELY],
    )
    clear = likeness == Likeness.UNMISTAKABLE
    clutter = np.where(clear, CLEAR_CLUTTER, FAINT_CLUTTER)
    targets = Targets(unit(bumps.points_mm - scalp.centre_mm), clutter, clear)

    moved, successor = KDTree(targets.directions).query(before)
    successor = np.where(moved < 0.04, successor, -1)
    match = np.where(first.match >= 0, successor[first.match], -1)
    best = settle(template, match, targets, _in_view(scalp), stiffness)
    if best is None:
        record.warn(
            "Poor fit: the protrusions that the template matched are too unlike each other to be "
            "electrodes. No electrode positions were written."
        )
        return Electrodes("poor_fit", record, scalp, bumps.points_mm[clear])

    disputed = np.isin(best.match[best.rows], successor[list(verdict.disputed)])
    rows = best.rows[beyond_doubt(best, targets) & ~disputed]
    ambiguous = verdict.margin < SURE_MARGIN or len(rows) < MIN_MATCHES
    record.metrics["label_margin"] = verdict.margin
    return _report(best, best.rows if ambiguous else rows, ambiguous, scalp, bumps, clear, record)


def _report(
    best: Labelling,
    rows: np.ndarray,
    ambiguous: bool,
    scalp: Scalp,
    bumps: Bumps,
    clear: np.ndarray,
    record: StepRecord,
) -> Electrodes:
    template, recorded = best.template, best.template.recorded
    measured = bumps.points_mm[best.match[rows]]
    warp = best_warp(template, rows, unit(measured - scalp.centre_mm))[0]
    positions, off_scalp = _place(scalp, template, warp.expected, rows)
    misfit_mm = float(np.median(np.linalg.norm(positions[rows] - measured, axis=1)))
    positions[rows] = measured
    detected = np.isin(np.arange(len(positions)), rows) & (not ambiguous)
    unnamed = clear & ~np.isin(np.arange(len(bumps)), best.match[rows[recorded[rows]]])

    record.metrics |= {
        "template": template.name,
        "n_detected": int(np.sum(detected & recorded)),
        "n_estimated": int(np.sum(~detected & recorded)),
        "misfit_mm": misfit_mm,
        "cap_rotation_deg": best.pose.as_euler("xyz", degrees=True).round(1).tolist(),
    }
    _describe(record, ambiguous, int(np.sum(off_scalp & ~detected & recorded)))
    if template.caveat:
        record.warn(template.caveat)
    if template.absent:
        record.info(
            f"The template has no position for {', '.join(template.absent)}, which are left out."
        )
    return Electrodes(
        "ambiguous" if ambiguous else "located",
        record,
        scalp,
        bumps.points_mm[unnamed],
        [name for name in template.channels if name is not None],
        positions[recorded],
        detected[recorded],
    )


def _place(
    scalp: Scalp, template: Template, directions: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points on the scalp, and which had to follow the template's shape for want of one."""
    radius, cranium, seen = (
        scalp.grid.lookup(values, directions)
        for values in (scalp.radius_mm, scalp.cranium_mm, scalp.seen)
    )
    off_scalp = (radius < cranium - 15) | (seen < 0.5)
    stretch = np.log(radius / template.radii)
    continued = template.radii * np.exp(interpolate(template, rows, stretch[rows]))
    return scalp.centre_mm + directions * np.where(off_scalp, continued, radius)[:, None], off_scalp


def _describe(record: StepRecord, ambiguous: bool, n_off_scalp: int) -> None:
    metrics = record.metrics
    record.description = (
        "Electrodes were found as round protrusions of the scalp in the anatomical image and "
        f"labelled by a smooth warp of the template {metrics['template']} (after Rodriguez, 2016); "
        f"{metrics['n_detected']} were detected and {metrics['n_estimated']} estimated from the "
        "warp."
    )
    if ambiguous:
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
            f"{n_off_scalp} estimated electrodes lie where the image has no scalp (beyond its "
            "field of view, or on a removed face), and follow the shape of the template."
        )
