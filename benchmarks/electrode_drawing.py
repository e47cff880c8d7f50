"""Caps drawn onto a real image of a bare head, by another model than the simulator's."""

import csv
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

# The 70 channels of ds000117, in the order of their numbers.
DIGITISED_NAMES = """PO9 Fpz PO10 AF7 AF3 AFz AF4 AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8
FT9 FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8 FT10 T9 T7 C5 C3 C1 Cz C2 C4 C6 T8 T10
TP9 TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 TP10 P9 P7 P5 P3 P1 Pz P2 P4 P6 P8 P10
PO7 PO3 POz PO4 PO8 O1 Oz O2 Iz""".split()  # noqa: SIM905


@dataclass(frozen=True)
class Style:
    """``shape`` is cylinder, tube, cone, dome or ball; ``brightness`` a share of the scalp's."""

    shape: str = "cylinder"
    radius_mm: float = 5.0
    height_mm: float = 13.0
    gap_mm: float = 0.0
    brightness: float = 0.7
    lean_deg: float = 4.0
    lost: float = 0.1
    squashed: float = 0.1
    strays: int = 0
    leads: bool = False


@dataclass(frozen=True)
class Drawn:
    """``visible`` electrodes were drawn; ``on_head`` is false where the face was removed."""

    data: np.ndarray
    affine: np.ndarray
    names: list[str]
    positions_mm: np.ndarray
    visible: np.ndarray
    on_head: np.ndarray


def montage_cap(name: str) -> dict[str, np.ndarray]:
    import mne

    montage = mne.channels.transform_to_head(mne.channels.make_standard_montage(name))
    return montage.get_positions()["ch_pos"]


def digitised_cap(real_data: Path, person: int) -> dict[str, np.ndarray]:
    path = real_data / f"electrodes/sub-0{person}/eeg/sub-0{person}_electrodes.tsv"
    with path.open() as stream:
        rows = list(csv.DictReader(stream, delimiter="\t"))
    points = np.array([[float(row[axis]) for axis in "xyz"] for row in rows])
    return dict(zip(DIGITISED_NAMES, points, strict=True))


def _sphere(points: np.ndarray) -> tuple[np.ndarray, float]:
    centre = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(1))[0][:3]
    return centre, float(np.linalg.norm(points - centre, axis=1).mean())


class RealHead:
    """A 1 mm T1w image with a mask of its head."""

    def __init__(self, real_data: Path):
        image = nib.as_closest_canonical(nib.load(real_data / "mri/head_T1.mgz"))
        self.data = np.asarray(image.dataobj, np.float32)
        self.affine = image.affine
        mask = ndimage.binary_closing(self.data > 35, iterations=3)
        for index in range(mask.shape[2]):
            mask[..., index] = ndimage.binary_fill_holes(mask[..., index])
        self.solid = ndimage.gaussian_filter(mask.astype(np.float32), 1)
        self.blurred = ndimage.gaussian_filter(self.solid[::2, ::2, ::2], 2)
        shell = np.argwhere(np.abs(self.solid - 0.5) < 0.1)
        self.centre, self.radius = _sphere(shell[shell[:, 2] > shell[:, 2].max() - 90])

    def _touch(self, origin: np.ndarray, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The voxel at which each ray leaves the head, and the normal there."""
        line = origin + rays[:, None] * np.arange(20, 125, 0.2)[:, None]
        inside = ndimage.map_coordinates(self.solid, np.moveaxis(line, -1, 0), order=1) > 0.5
        points = line[np.arange(len(rays)), inside.shape[1] - 1 - inside[:, ::-1].argmax(1)]
        slopes = [
            ndimage.map_coordinates(self.blurred, (points / 2 - step).T, order=1)
            - ndimage.map_coordinates(self.blurred, (points / 2 + step).T, order=1)
            for step in np.eye(3)
        ]
        normals = np.transpose(slopes) + 1e-6 * rays
        return points, normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def wear(self, cap: dict[str, np.ndarray], style: Style, seed: int) -> Drawn:
        """Put the cap on, off centre, stretched and turned by up to 10 degrees."""
        rng = np.random.default_rng(seed)
        points = np.array(list(cap.values()))
        centre, radius = _sphere(points[points[:, 2] > 0])
        rays = (points - centre) / radius * rng.uniform(0.93, 1.07, 3)
        axis = rng.normal(size=3)
        turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * rng.uniform(4, 10), degrees=True)
        rays = turn.apply(rays) + rng.normal(0, 0.01, rays.shape)
        strays = rng.normal(size=(style.strays, 3)) + [0, 0, 1]
        rays = np.r_[rays, strays]
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        origin = self.centre + rng.uniform(-1, 1, 3) * [3, 6, 10]
        contacts, normals = self._touch(origin, rays)

        # Where a ray meets the cut of the defacing or of the field of view, there is no scalp.
        on_head = ((normals * rays).sum(1) > 0.6) & (normals[:, 2] > -0.7)
        on_head &= (rays[:, 1] < 0.25) | (contacts[:, 2] > self.centre[2] - 14)
        on_head &= contacts[:, 2] > np.flatnonzero(self.data.any((0, 1)))[0] + 8
        visible = on_head & (rng.random(len(rays)) >= style.lost)
        # A stray object on the very spot of an electrode could not be told from one by anyone.
        apart = np.linalg.norm(contacts[len(cap) :, None] - contacts[: len(cap)], axis=-1)
        visible[len(cap) :] &= apart.min(1, initial=np.inf) > 2 * style.radius_mm + 2
        data = self.data.copy()
        for contact, normal in zip(contacts[visible], normals[visible], strict=True):
            self._draw(data, contact, normal, style, rng)
        positions = nib.affines.apply_affine(self.affine, contacts)
        n = len(cap)
        return Drawn(data, self.affine, list(cap), positions[:n], visible[:n], on_head[:n])

    def _draw(
        self,
        data: np.ndarray,
        contact: np.ndarray,
        normal: np.ndarray,
        style: Style,
        rng: np.random.Generator,
    ) -> None:
        box = tuple(slice(max(int(c) - 18, 0), min(int(c) + 19, 256)) for c in contact)
        offsets = np.moveaxis(np.mgrid[box], 0, -1) - contact
        axis = normal + rng.normal(0, np.radians(style.lean_deg), 3)
        axis /= np.linalg.norm(axis)
        up = offsets @ axis
        out = np.linalg.norm(offsets - up[..., None] * axis, axis=-1)
        radius, height = np.array([style.radius_mm, style.height_mm]) * rng.uniform(0.9, 1.1, 2)
        if rng.random() < style.squashed:
            sunk = max(-style.gap_mm, 0)
            height = sunk + max(0.45 * (height - sunk), 2.2)
        up -= style.gap_mm
        ends = np.maximum(up - height, -up - (0 if style.gap_mm else 2))
        distance = {
            "cylinder": np.maximum(out - radius, ends),
            "tube": np.maximum(np.abs(out - radius + 1.1) - 1.1, ends),
            "cone": np.maximum(out - radius * (0.5 + 0.5 * up / height), ends),
            "dome": np.maximum(up - height * np.exp(-2 * (out / radius) ** 2), out - 1.4 * radius),
            "ball": (np.hypot(out / radius, 2 * up / height - 1) - 1) * min(radius, height / 2),
        }[style.shape]
        share = np.clip(0.5 - distance, 0, 1) * (self.solid[box] < 0.8) * (up > -3)
        if style.leads:
            lead = np.cross(axis, [1.0, 0, 0.2])
            lead /= np.linalg.norm(lead)
            along = np.clip(offsets @ lead, 0, 16)[..., None]
            wire = np.linalg.norm(offsets - along * lead - 1.5 * axis, axis=-1)
            share = np.maximum(share, 0.6 * np.clip(1.5 - wire, 0, 1))
        value = 130 * style.brightness * rng.uniform(0.8, 1.2)
        data[box] = np.maximum(data[box], share * value)


def degrade(data: np.ndarray, seed: int, noise: float = 4.0, loss: float = 0.5) -> np.ndarray:
    """Add a bias field, a loss of signal under the cables at the back, and Rician noise."""
    x, y, z = np.ogrid[tuple(slice(-1, 1, size * 1j) for size in data.shape)]
    x, y, z = (axis.astype(np.float32) for axis in (x, y, z))
    shadow = np.exp(-((x / 0.25) ** 2)) * np.exp(-(((y + 0.7) / 0.3) ** 2)) * np.exp(-8 * z * z)
    data = data * (np.exp(0.35 * x) * np.exp(0.25 * z)) * (1 - loss * shadow)
    rng = np.random.default_rng(seed)
    real = data + noise * rng.standard_normal(data.shape, np.float32)
    return np.hypot(real, noise * rng.standard_normal(data.shape, np.float32))
