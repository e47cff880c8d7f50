"""How far a labelling can be trusted, as a whole and electrode by electrode.

These tests stand for the neighbour counts, distances and angles of Rodriguez (2016), step 1.2.3:
each electrode has to lie where all the others predict it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_eegfmri.electrodes.labelling import MIN_MATCHES, InView, Labelling, gains, rank_labellings
from bids_eegfmri.electrodes.search import Targets
from bids_eegfmri.electrodes.templates import UNLIKELY, Template

# Log odds by which a labelling must beat any other. Far above what the odds alone would ask,
# because real caps are not quite as the model has them.
SURE_MARGIN = 12.0
MIN_EXPLAINED = 0.7
MAX_RELATIVE_MISFIT = 0.2
QUARTER_TURN = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])


@dataclass(frozen=True)
class Verdict:
    """``fault`` says why the best labelling may be chance, or that of another cap.

    ``margin`` is its lead over any that differs wholesale, and ``disputed`` are the targets that
    one nearly as good names otherwise. ``turned_margin`` is its lead over the cap facing another
    way than the image's header has it.
    """

    best: Labelling | None
    fault: str | None
    margin: float = 0.0
    turned_margin: float = np.inf
    disputed: tuple[int, ...] = ()


def judge(
    templates: Sequence[Template], targets: Targets, in_view: InView, *, any_way: bool = False
) -> Verdict:
    """Label the targets. The cap is also tried back to front, and with ``any_way`` sideways."""
    ranked = rank_labellings(templates, targets, in_view)
    if not ranked:
        return Verdict(None, "no way of placing it matches them")
    best, names = ranked[0], ranked[0].named

    rival, disputed = 0.0, set()
    for other in ranked[1:]:
        renamed = {target for name, target in other.named.items() if names.get(name) != target}
        if len(renamed) > 0.3 * len(names):
            rival = max(rival, other.score)
        if other.score > best.score - SURE_MARGIN:
            disputed |= renamed

    fault = _fault(best, targets, in_view) or _sparser_cap(best, targets, in_view)
    turned = -np.inf
    # No cap is so symmetric that a fit this far ahead of its rivals could be back to front.
    if any_way or fault or best.score - rival < 200:
        for quarters in (1, 2, 3) if any_way else (2,):
            turn = np.linalg.matrix_power(QUARTER_TURN, quarters)
            turned = max(turned, _turned_score(best.template, targets, in_view, turn))
    return Verdict(best, fault, best.score - rival, best.score - turned, tuple(sorted(disputed)))


def _sparser_cap(best: Labelling, targets: Targets, in_view: InView) -> str | None:
    """A small net's electrodes are among a large one's, but are numbered differently."""
    if len(best.rows) > 0.65 * in_view(best.warp.expected).sum():
        return None
    for other in rank_labellings(best.template.sparser, targets, in_view)[:1]:
        if other.score > best.score:
            return f"{other.template.name} fits them better"
    return None


def _turned_score(template: Template, targets: Targets, in_view: InView, turn: np.ndarray) -> float:
    """The score of a sound fit in turned axes, if there is one."""

    def turned_view(directions: np.ndarray) -> np.ndarray:
        return in_view(directions @ turn.T)

    turned = replace(targets, directions=targets.directions @ turn)
    ranked = rank_labellings([template], turned, turned_view)
    return ranked[0].score if ranked and not _fault(ranked[0], turned, turned_view) else -np.inf


def _misfit(labelling: Labelling, targets: Targets) -> np.ndarray:
    """The angle between each labelled target and where the others would put it."""
    found = targets.directions[labelling.match[labelling.rows]]
    return np.linalg.norm(found - labelling.warp.expected[labelling.rows], axis=1)


def _fault(labelling: Labelling, targets: Targets, in_view: InView) -> str | None:
    template, rows = labelling.template, labelling.rows
    firm = targets.clear[labelling.match[rows]]
    worn = template.presence > UNLIKELY
    expected = in_view(labelling.warp.expected[worn]).sum()
    if firm.sum() < max(MIN_MATCHES, 0.25 * expected):
        return f"only {firm.sum()} of {expected:.0f} electrodes in view are matched"
    explained = np.sum(firm & worn[rows]) / targets.clear.sum()
    if explained < MIN_EXPLAINED:
        return f"it explains only {explained:.0%} of them"
    misfit = np.median((_misfit(labelling, targets) / template.spacing[rows])[firm])
    if misfit > MAX_RELATIVE_MISFIT:
        return f"they lie {misfit:.0%} of the electrodes' spacing from where it has them"
    return None


def beyond_doubt(labelling: Labelling, targets: Targets) -> np.ndarray:
    """Which of the labelled protrusions are beyond doubt that electrode."""
    rows = labelling.rows
    columns = labelling.match[rows]
    misfit = _misfit(labelling, targets)
    # Below a voxel or so, the misfit is that of our own measurement.
    strayed = misfit / np.maximum(labelling.warp.deviation[rows], 0.012)
    # Where some things on the scalp look like electrodes and are none, more of them may be.
    strays = targets.clear.sum() > targets.clear[columns].sum() + 1
    sure = strayed < np.where(targets.clear[columns], 3.2 if strays else 4.2, 3)
    spacing = labelling.template.spacing[rows] * np.where(labelling.template.on_ear[rows], 1.7, 1)
    sure &= misfit < 0.42 * np.minimum(spacing, np.where(labelling.template.on_ear[rows], 1, 0.31))
    # A few neighbours that are all shifted by one would vouch for each other.
    afar = np.linalg.norm(targets.directions[columns] - labelling.warp.from_afar, axis=1)
    sure &= afar < 0.55 * spacing

    # Neither may another protrusion suit the electrode nearly as well, nor another electrode it.
    gain = gains(labelling.template, labelling.warp, targets)
    chosen = gain[rows, columns]
    gain[rows, columns] = -np.inf
    return sure & (chosen > np.maximum(gain[rows].max(1), gain[:, columns].max(0)) + 2.5)
