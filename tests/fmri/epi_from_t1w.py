"""An EPI-like image of the head in a real T1w image, for testing registration."""

import numpy as np
from scipy import ndimage

from bids_eegfmri.motion.rigid import Grid, resample, rigid_matrix, transform_points


def epi_from_t1w(t1w, grid, rng):
    """Inverted contrast, dark scalp, coil bias, frontal dropout, distortion and noise."""
    t1w, affine = t1w[::2, ::2, ::2], grid.affine @ np.diag([2, 2, 2, 1])
    white = np.median(t1w[t1w > 2 * t1w.mean()])
    core = ndimage.binary_erosion((t1w > 0.6 * white) & (t1w < 1.5 * white), iterations=3)
    labels = ndimage.label(core)[0]
    core = labels == np.bincount(labels[core]).argmax()
    brain = ndimage.binary_fill_holes(
        ndimage.binary_erosion(ndimage.binary_dilation(core, iterations=7), iterations=3)
    )
    image = np.where(brain, np.interp(t1w / white, [0, 0.2, 0.8, 1.2], [300, 1200, 850, 680]), t1w)
    centre = transform_points(affine, np.argwhere(brain)).mean(axis=0)
    slab = rigid_matrix(np.r_[centre, 0.3, 0, 0], np.zeros(3)) @ np.array(
        [[-3.0, 0, 0, 96], [0, 3, 0, -108], [0, 0, 3.75, -58], [0, 0, 0, 1]]
    )
    target = Grid((64, 72, 34), slab)
    epi = resample(ndimage.gaussian_filter(image, 0.7), Grid(t1w.shape, affine), target, np.eye(4))
    indices = np.indices(target.shape, dtype=float)
    offset = transform_points(slab, np.moveaxis(indices, 0, -1)) - centre
    sinus = np.exp(-np.sum((offset - [0, 55, -15]) ** 2, axis=-1) / (2 * 16**2))
    indices[1] += 2 * sinus
    epi = ndimage.map_coordinates(epi, indices, order=1) * (1 - 0.9 * sinus)
    epi *= np.exp(offset @ [0.001, -0.002, 0.001] + 2e-5 * np.sum(offset**2, axis=-1))
    return (epi + rng.normal(0, 8, epi.shape)).astype(np.float32), target
