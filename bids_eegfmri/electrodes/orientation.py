"""Whether the head lies as the image's header says (Rodriguez 2016, ch. 3, step 1.1.3).

The thesis takes the axes from the anatomy and ignores the header. A head is too symmetric to tell
left from right, so we follow the header and only check its other two axes.
"""

import numpy as np

from bids_eegfmri.electrodes.rays import unit
from bids_eegfmri.electrodes.scalp import Scalp


def header_doubt(scalp: Scalp) -> str | None:
    """What in the anatomy contradicts the header, if anything."""
    directions = scalp.grid.directions
    # Face and neck, or the cuts that removed them, are where the head is not an ellipsoid.
    irregular = ~scalp.seen | (np.abs(scalp.radius_mm - scalp.cranium_mm) > 10)
    if not irregular.any():
        return None
    right, front, up = unit(directions[irregular].mean(0))
    if up > -0.2 or abs(right) > 0.65:
        return "the neck is not where the header has the feet"
    longest = directions[np.where(np.abs(directions[:, 2]) < 0.1, scalp.cranium_mm, 0).argmax()]
    level = scalp.cranium_mm[np.abs(directions[:, 2]) < 0.1]
    if abs(longest[0]) > 0.8 and level.max() > 1.06 * level.min():
        return "the head is longer from left to right than from front to back"
    if front < -0.1:
        return "the face is where the header has the back of the head"
    return None
