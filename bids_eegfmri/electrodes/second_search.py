"""The search that knows the electrodes' size and where the template expects them.

Rodriguez (2016) proposes it in the discussion of ch. 3.
"""

from dataclasses import replace
from enum import IntEnum

import numpy as np
from scipy.spatial import KDTree

from bids_eegfmri.electrodes.bumps import Bumps, find_bumps, find_crowded
from bids_eegfmri.electrodes.scalp import Scalp, refit_scalp
from bids_eegfmri.electrodes.volume import Volume

TALL_MM = 8.0  # nothing on a bare head is this tall and as narrow as a pedestal


class Likeness(IntEnum):
    NONE = 0
    LIKE_THE_OTHERS = 1  # believed only where the template expects it
    UNMISTAKABLE = 2


def search_again(
    volume: Volume, scalp: Scalp, peers: Bumps, others_mm: np.ndarray, expected: np.ndarray
) -> tuple[Scalp, Bumps, np.ndarray]:
    """A better scalp, the protrusions on it that resemble the ``peers``, and their Likeness.

    ``expected`` are the template's directions, ``others_mm`` further protrusions that are no skin.
    """
    reach_mm = np.median(peers.radius_mm) + 4
    sites_mm = np.r_[others_mm, scalp.point(expected)]
    covered = scalp.near(sites_mm, np.full(len(sites_mm), reach_mm))
    scalp = refit_scalp(volume, scalp, covered, 4 if np.median(peers.top_mm) > 10 else 0.4)

    expected_mm = scalp.point(expected)
    bumps = find_bumps(scalp, expected_mm)
    again = KDTree(peers.points_mm).query(bumps.points_mm)[0] < 3
    if again.sum() > len(peers) / 2:
        peers = bumps[again]
    bumps = bumps[_likeness(scalp, bumps, peers) > Likeness.NONE]

    radius_mm, top_mm = float(np.median(peers.radius_mm)), float(np.median(peers.top_mm))
    if top_mm > TALL_MM:
        # Two pedestals that touch may have been measured as one.
        single = bumps[(bumps.radius_mm < 1.2 * radius_mm) & (bumps.elongation < 1.3)]
        taken = KDTree(single.points_mm)
        vacant_mm = expected_mm[taken.query(expected_mm)[0] > 4]
        crowded = find_crowded(scalp, vacant_mm, radius_mm, top_mm).distinct()
        crowded = crowded[taken.query(crowded.points_mm)[0] > radius_mm]
        # Only a neighbour excuses an open outline: the edge of a cut has one too.
        company = KDTree((single + crowded).points_mm).query(crowded.points_mm, 2)[0][:, 1]
        crowded = crowded[company < 2 * radius_mm + 2]
        alone = KDTree(crowded.points_mm).query(bumps.points_mm)[0] > radius_mm
        bumps = bumps[alone] + crowded
    likeness = _likeness(scalp, bumps, peers)
    if top_mm > TALL_MM:
        # Pedestals do not stretch: under one that seems too tall, the skin was traced too deep.
        sunk_mm = (bumps.top_mm - top_mm) * (bumps.top_mm > np.percentile(peers.top_mm, 85) + 1.5)
        lift_mm = scalp.at(scalp.normals, bumps.points_mm) * sunk_mm[:, None]
        bumps = replace(bumps, points_mm=bumps.points_mm + lift_mm)
    return scalp, bumps, likeness


def _likeness(scalp: Scalp, bumps: Bumps, peers: Bumps) -> np.ndarray:
    radius_mm, relief_mm, top_mm = (
        np.median(values) for values in (peers.radius_mm, peers.relief_mm, peers.top_mm)
    )
    size = np.log(bumps.radius_mm / radius_mm)
    usual_size = max(0.2, 1.2 * np.percentile(np.abs(np.log(peers.radius_mm / radius_mm)), 90))
    usual_elongation = max(1.1, np.percentile(peers.elongation, 90))
    # A squashed electrode is lower and wider than its peers, but never taller or narrower.
    fitting = bumps.relief_mm > max(0.7, 0.25 * relief_mm)
    thick = bumps.relief_mm > 1.25 * np.percentile(peers.relief_mm, 90)
    fitting &= ~(thick & (bumps.top_mm > 1.7 * top_mm + 2))
    fitting &= (size > -usual_size - 0.15) & (size < 0.6)

    ragged = bumps.roundness < np.percentile(peers.roundness, 15) - 0.1
    oval = bumps.elongation > usual_elongation + 0.18
    # The odder an outline, the more even must be the skin around it.
    needed = np.clip(0.5 * np.median(peers.contrast), 9, 16)
    unmistakable = bumps.contrast > needed * np.select([ragged & oval, ragged | oval], [3, 1.3], 1)
    unmistakable &= (bumps.roundness > 0.7) & (bumps.elongation < usual_elongation + 0.35)
    shapely = (bumps.roundness > 0.9) & (bumps.elongation < usual_elongation + 0.13)
    shapely &= (bumps.contrast > 5) & (bumps.relief_mm > 0.4 * relief_mm)
    wide = bumps.disc & (bumps.relief_mm > 0.6 * relief_mm)
    tall = (top_mm > TALL_MM) & (np.abs(bumps.top_mm / top_mm - 1) < 0.25)
    tall &= bumps.elongation < usual_elongation + 0.3
    alike = (shapely | tall | wide) & (np.abs(size) < usual_size + 0.1 * shapely)
    # Tissue laid bare by defacing is lumpy.
    exposed = scalp.exposed(bumps.points_mm)
    unmistakable &= ~exposed | shapely & (np.abs(size) < usual_size)
    return fitting * np.where(unmistakable, Likeness.UNMISTAKABLE, alike & (~exposed | tall))
