"""A structural image of a simulated head, bare or wearing EGI pedestals or a cap's gel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from bids_eegfmri.simulate.anatomy_head import Head, Tissue, make_head

__all__ = ["AnatomicalScan", "Cap", "Head", "Tissue", "make_head", "place_cap", "scan_head"]

FIELD_OF_VIEW_MM = ((-104.0, 104.0), (-122.0, 128.0), (-126.0, 112.0))
SALINE_BRIGHTNESS = {"T1w": 260.0, "T2w": 800.0, "PDw": 620.0}
GEL_BRIGHTNESS = {"T1w": 520.0, "T2w": 700.0, "PDw": 650.0}


@dataclass(frozen=True)
class Cap:
    """The truth: scalp contact points, and for each ``intact``, ``squashed`` or ``lost``."""

    names: list[str]
    positions_mm: np.ndarray
    state: list[str]


@dataclass(frozen=True)
class AnatomicalScan:
    image: nib.Nifti1Image
    electrodes: Cap | None


def place_cap(head: Head, montage: str, names: Sequence[str] | None = None, seed: int = 0) -> Cap:
    """Stretch an MNE montage over the head, a little askew, as a technician would."""
    import mne

    rng = np.random.default_rng([seed, 11])
    layout = mne.channels.make_standard_montage(montage.replace("standard_", "colin27_"))
    positions = mne.channels.transform_to_head(layout).get_positions()["ch_pos"]
    chosen = [name for name in (positions if names is None else names) if name in positions]
    # The upper electrodes of the whole montage give its centre, whichever are worn.
    upper = np.array([p for p in positions.values() if p[2] > 0]) * 1000
    centre = np.linalg.lstsq(np.c_[2 * upper, np.ones(len(upper))], (upper**2).sum(1))[0][:3]
    rays = np.array([positions[name] for name in chosen]) * 1000 - centre

    marks = head.fiducials_mm
    forward = marks["nasion"] - (marks["lpa"] + marks["rpa"]) / 2
    angles = np.degrees([np.arctan2(forward[2], forward[1]), 0, 0]) + rng.uniform(-4, 4, 3)
    rays = Rotation.from_euler("xyz", angles, degrees=True).apply(rays)
    rays += 2.5 * np.sin(rays @ rng.normal(0, 1 / 70, (3, 3)) + rng.uniform(0, 6.3, 3))
    points = head.scalp_point(rays + rng.normal(0, 1.0, rays.shape))

    # The head lies on the electrodes at its back.
    pressed = points[:, 1] < 0.85 * -97 * head.scale[1]
    luck = rng.random(len(points))
    state = np.where(luck < np.where(pressed, 0.7, 0.08), "squashed", "intact")
    state = np.where(luck < np.where(pressed, 0.25, 0.04), "lost", state)
    return Cap(chosen, points, state.tolist())


def scan_head(
    head: Head,
    *,
    contrast: str = "T1w",
    montage: str | None = None,
    names: Sequence[str] | None = None,
    style: Literal["pedestal", "gel"] = "pedestal",
    voxel_mm: float | tuple[float, float, float] = 1.0,
    seed: int = 0,
    noise_seed: int | None = None,
    noise: float = 14.0,
) -> AnatomicalScan:
    """Image the head through a receive coil's bias field, with Rician noise.

    ``seed`` sets the cap and the coil; another ``noise_seed`` repeats the scan with fresh noise.
    """
    rng = np.random.default_rng([seed, 13])
    voxel = np.broadcast_to(np.asarray(voxel_mm, float), 3)
    x, y, z = axes = [
        np.arange(low, high, step, dtype=np.float32)
        for (low, high), step in zip(FIELD_OF_VIEW_MM, voxel, strict=True)
    ]
    edge_mm = float(voxel.mean())
    data = np.empty([len(axis) for axis in axes], np.float32)
    for i in range(0, len(x), 2):  # thin slabs stay in the processor's cache
        slab = (x[i : i + 2, None, None], y[None, :, None], z[None, None, :])
        data[i : i + 2] = head.paint(slab, contrast, edge_mm)

    cap = None
    if montage is not None:
        cap = place_cap(head, montage, names, seed)
        brightness = (SALINE_BRIGHTNESS if style == "pedestal" else GEL_BRIGHTNESS)[contrast]
        for point, state in zip(cap.positions_mm, cap.state, strict=True):
            if state != "lost":
                _draw(data, axes, head, point, style, state == "squashed", brightness, edge_mm, rng)

    for index, axis in enumerate(axes):
        gain = np.exp(rng.uniform(-0.15, 0.15) * axis / 100 + 0.12 * (axis / 100) ** 2)
        data *= gain.astype(np.float32).reshape([-1 if i == index else 1 for i in range(3)])
    data *= 1 / (1 + np.exp(-(z + 125) / 14))  # the coil ends at the neck

    noise_rng = np.random.default_rng([seed if noise_seed is None else noise_seed, 17])
    data += noise * noise_rng.standard_normal(data.shape, np.float32)
    data = np.hypot(data, noise * noise_rng.standard_normal(data.shape, np.float32))

    affine = np.diag([*voxel, 1.0])
    affine[:3, 3] = x[0], y[0], z[0]
    image = nib.Nifti1Image(np.rint(data).astype(np.int16), affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    return AnatomicalScan(image, cap)


def _draw(
    data: np.ndarray,
    axes: list[np.ndarray],
    head: Head,
    point: np.ndarray,
    style: str,
    squashed: bool,
    brightness: float,
    edge_mm: float,
    rng: np.random.Generator,
) -> None:
    """Add a wet sponge in its pedestal, or a drop of gel, to the air above the scalp."""
    box = tuple(
        slice(*np.searchsorted(axis, (centre - 19, centre + 19)))
        for axis, centre in zip(axes, point, strict=True)
    )
    grid = np.stack(np.meshgrid(*(a[s] for a, s in zip(axes, box, strict=True)), indexing="ij"), -1)
    steps = np.eye(3)
    normal = head.scalp_distance(point + steps) - head.scalp_distance(point - steps)
    normal = normal / np.linalg.norm(normal) + rng.normal(0, 0.05, 3)
    normal /= np.linalg.norm(normal)
    along = (grid - point) @ normal
    across = np.linalg.norm(grid - point - along[..., None] * normal, axis=-1)

    if style == "pedestal":
        radius, height = rng.uniform(3.6, 4.4), rng.uniform(12, 14)
        if squashed:
            radius, height = radius * 1.25, height * rng.uniform(0.3, 0.5)
        foot = 1.2 * np.exp(-np.maximum(along, 0) / 2)
        distance = np.maximum(across - radius - foot, np.maximum(along - height, -3 - along))
    else:
        radius, height = rng.uniform(4, 5.5), rng.uniform(3, 5)
        if squashed:
            radius, height = radius * 1.25, height * rng.uniform(0.55, 0.7)
        distance = (np.hypot(across / radius, along / height) - 1) * min(radius, height)

    share = np.clip(0.5 - distance / (1.3 * edge_mm), 0, 1)
    air = np.clip(0.5 + head.scalp_distance(grid) / (1.3 * edge_mm), 0, 1)
    data[box] += share * air * np.maximum(brightness * rng.uniform(0.75, 1.2) - air * data[box], 0)
