"""Whether the head lies as the image's header says (Rodriguez 2016, ch. 3, step 1.1.3).

The thesis takes the axes from the anatomy and ignores the header. A head is too symmetric to tell
left from right, so we follow the header and only check its other two axes.
"""

import numpy as np

from bids_eegfmri.electrodes.rays import unit
from bids_eegfmri.electrodes.scalp import MM, Scalp


def header_doubt(scalp: Scalp) -> str | None:
    """What in the anatomy contradicts the header, if anything."""
    directions = scalp.grid.directions
    # Face and neck, or the cuts that removed them, are where the head is not an ellipsoid.
    irregular = scalp.seen & (np.abs(scalp.radius_mm - scalp.cranium_mm) > 10)
    pull = directions[irregular].sum(0) / len(directions)
    right, _, up = unit(pull)
    if np.linalg.norm(pull) > 0.04 and (up > -0.1 or abs(right) > 0.7):
        return "the neck is not where the header has the feet"
    longest = directions[np.where(np.abs(directions[:, 2]) < 0.1, scalp.cranium_mm, 0).argmax()]
    level = scalp.cranium_mm[np.abs(directions[:, 2]) < 0.1]
    if abs(longest[0]) > 0.8 and level.max() > 1.06 * level.min():
        return "the head is longer from left to right than from front to back"
    if face_side(scalp) < 0:
        return "the face is where the header has the back of the head"
    return None


def face_side(scalp: Scalp) -> int:
    """1 if the face is at the header's front, -1 if at its back, 0 if the image does not show."""
    directions = scalp.grid.directions
    # Nose and eyes, or what defacing leaves of them, are more uneven than the back of a head.
    outline = scalp.radius_mm + scalp.top_mm * (scalp.grid.erode(scalp.top_mm, 8 * MM) > 1)
    uneven = np.minimum(np.abs(outline - scalp.grid.smooth(outline, 10 * MM)), 5)
    band = (np.abs(directions[:, 0]) < 0.5) & (np.abs(directions[:, 2] + 0.25) < 0.45)
    band &= scalp.grid.erode(scalp.seen.astype(float), 12 * MM) > 0
    front, back = (uneven[band & (side * directions[:, 1] > 0)] for side in (1, -1))
    if min(len(front), len(back)) < 1000:
        return 0
    return int(front.mean() > 1.6 * back.mean() + 0.1) - int(back.mean() > 1.6 * front.mean() + 0.1)
