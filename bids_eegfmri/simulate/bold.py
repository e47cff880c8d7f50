"""BOLD images of the anatomical head, each slice at its own time and head position."""

import gzip
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage, special

from bids_eegfmri.simulate.anatomy import Head
from bids_eegfmri.simulate.randomness import Wander, stream
from bids_eegfmri.simulate.simulation import Simulation
from bids_eegfmri.simulate.trajectory import CENTRE_MM, rotation_matrix

_MATRIX, _PIXEL_MM, _SLAB_MM = 64, 3.3, 132.0
_FOCUS_SD_MM = 7.0
_THERMAL_NOISE, _PHYSIOLOGICAL_NOISE, _NOISE_MEMORY_S = 10.0, 0.005, 3.0


def haemodynamic_response(times_s: np.ndarray) -> np.ndarray:
    """Two gamma densities, peaking at 1 after 5 s."""
    t = np.maximum(times_s, 0)
    return np.exp(-t) * (t**5 / special.gamma(6) - t**15 / special.gamma(16) / 6) / 0.17544


def rigid_matrix(pose: np.ndarray) -> np.ndarray:
    """The 4 x 4 matrix of p -> Rz Ry Rx (p - c) + c + t."""
    matrix = np.eye(4)
    matrix[:3, :3] = rotation_matrix(pose[3:])
    matrix[:3, 3] = CENTRE_MM + pose[:3] - matrix[:3, :3] @ CENTRE_MM
    return matrix


class BoldSeries:
    """``placement`` takes the anatomical image's world to the head's place when the EEG starts."""

    def __init__(self, simulation: Simulation, head: Head):
        scenario = simulation.scenario
        rng = stream(scenario.seed, "placement")
        self._simulation, self._head = simulation, head
        self.shape = (_MATRIX, _MATRIX, scenario.epi.n_slices)
        self._voxel_mm = np.array([_PIXEL_MM, _PIXEL_MM, _SLAB_MM / self.shape[2]])
        self.affine = np.diag([*self._voxel_mm, 1.0])
        self.affine[:3, 3] = CENTRE_MM - self._voxel_mm * (np.array(self.shape) - 1) / 2
        self.placement = rigid_matrix(rng.uniform(-1, 1, 6) * [3, 3, 3, 0.05, 0.03, 0.04])
        self.focus_anatomy_mm = head.cortex_point(simulation.spikes.direction)
        self.slice_times_s = (
            simulation.volumes.kept_s[:, None] + scenario.epi.slice_times_s * scenario.clock_ratio
        )

    @property
    def poses(self) -> np.ndarray:
        """(volumes, 6), the mean over each volume's slices."""
        poses = self._simulation.head.pose(self.slice_times_s.ravel())
        return poses.reshape(*self.slice_times_s.shape, 6).mean(axis=1)

    @property
    def anatomy_to_first_volume(self) -> np.ndarray:
        return rigid_matrix(self.poses[0]) @ self.placement

    @property
    def focus_mm(self) -> np.ndarray:
        """In the world of the first volume."""
        return nib.affines.apply_affine(self.anatomy_to_first_volume, self.focus_anatomy_mm)

    def response(self, times_s: np.ndarray) -> np.ndarray:
        """The fractional signal change at the centre of the focus."""
        scenario, spikes = self._simulation.scenario, self._simulation.spikes
        after_s = times_s[:, None] - spikes.peaks_s - scenario.bold_lag_s
        sizes = np.sqrt(spikes.amplitudes_uv / (scenario.spike_uv or 1))
        return scenario.bold_percent / 100 * haemodynamic_response(after_s) @ sizes

    def volumes(self) -> Iterator[np.ndarray]:
        scenario = self._simulation.scenario
        rng = stream(scenario.seed, "bold")
        # Slices first, so that each is one contiguous set of points.
        indices = np.indices(self.shape).T
        world = nib.affines.apply_affine(self.affine, indices).astype(np.float32)
        coil = np.exp((world - CENTRE_MM) @ rng.normal(0, 1e-3, 3))
        drift = Wander(rng, 1, 0.0005, 0.006)
        memory = np.exp(-scenario.epi.tr_s / _NOISE_MEMORY_S)
        fluctuation = _smooth_noise(rng, coil.shape)
        for times_s in self.slice_times_s:
            points = np.empty_like(world)
            for index, pose in enumerate(self._simulation.head.pose(times_s)):
                back = np.linalg.inv(rigid_matrix(pose) @ self.placement)
                points[index] = world[index] @ back[:3, :3].T + back[:3, 3]
            image = self._head.intensity(points, "bold", edge_mm=float(self._voxel_mm.mean()))
            focus = np.exp(
                -0.5 * np.sum((points - self.focus_anatomy_mm) ** 2, -1) / _FOCUS_SD_MM**2
            )
            fluctuation = memory * fluctuation + np.sqrt(1 - memory**2) * _smooth_noise(
                rng, coil.shape
            )
            change = 0.004 * drift(times_s)[0] + 0.001 * self._simulation.head.breathing(times_s)
            gain = 1 + change[:, None, None] + _PHYSIOLOGICAL_NOISE * fluctuation
            gain += focus * self.response(times_s)[:, None, None]
            real, imaginary = _THERMAL_NOISE * rng.standard_normal((2, *coil.shape), np.float32)
            yield np.rint(np.hypot(image * coil * gain + real, imaginary)).astype("<i2").T

    def write(self, path: Path) -> None:
        """A volume at a time, which nibabel cannot do."""
        header = nib.Nifti1Header(endianness="<")
        header.set_data_shape((*self.shape, len(self.slice_times_s)))
        header.set_data_dtype(np.int16)
        header.set_qform(self.affine, "scanner")
        header.set_sform(self.affine, "scanner")
        header.set_zooms((*self._voxel_mm, self._simulation.scenario.epi.tr_s))
        header.set_xyzt_units("mm", "sec")
        header.set_dim_info(freq=0, phase=1, slice=2)
        with path.open("wb") as raw, gzip.GzipFile("", "wb", 1, raw, mtime=0) as file:
            header.write_to(file)
            for volume in self.volumes():
                file.write(volume.tobytes(order="F"))


def _smooth_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), 1.0, mode="wrap")
    return noise / noise.std()
