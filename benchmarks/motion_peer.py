"""Realigns a series in a peer's environment: motion_peer.py PEER SERIES RESULT.

Poses take a RAS point of the first volume to its place in each volume.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np


def with_ants(path: str) -> tuple[list[np.ndarray], float]:
    import ants

    image = ants.image_read(path)
    start = time.process_time()
    result = ants.motion_correction(image, fixed=ants.slice_image(image, axis=3, idx=0))
    cpu_s = time.process_time() - start
    lps = np.diag([-1.0, -1.0, 1.0, 1.0])
    poses = []
    for files in result["motion_parameters"]:
        transform = ants.read_transform(files[0])
        pose = np.eye(4)
        pose[:3, :3] = transform.parameters[:9].reshape(3, 3)
        centre = transform.fixed_parameters
        pose[:3, 3] = transform.parameters[9:] + centre - pose[:3, :3] @ centre
        poses.append(lps @ pose @ lps)
    return poses, cpu_s


def with_nipy(path: str) -> tuple[list[np.ndarray], float]:
    from nipy import load_image
    from nipy.algorithms.registration.groupwise_registration import SpaceRealign

    image = load_image(path)
    image.get_fdata()
    start = time.process_time()
    realign = SpaceRealign(image)
    realign.estimate(refscan=0)
    realign.resample(0)
    cpu_s = time.process_time() - start
    return [transform.as_affine() for transform in realign._transforms[0]], cpu_s


if __name__ == "__main__":
    peer, source, target = sys.argv[1:]
    poses, cpu_s = {"ANTsPy": with_ants, "nipy": with_nipy}[peer](source)
    Path(target).write_text(json.dumps({"poses": np.array(poses).tolist(), "cpu_s": cpu_s}))
