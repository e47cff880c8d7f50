"""Opening MR images, with their headers checked before any voxel is read."""

import gzip
import math
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.dataset import limits
from bids_eegfmri.dataset.files import reading, require_file

_AGAIN = "Copy it again, or convert it again from the scanner's files."


def load_image(path: Path, ndim: int) -> Any:
    """A nibabel image of ``ndim`` axes whose voxels are all there, and not yet read."""
    path = Path(path)
    image = load_header(path, ndim)
    proxy = image.dataobj
    needed = int(proxy.offset) + math.prod(map(int, image.shape)) * proxy.dtype.itemsize
    if path.suffix in (".gz", ".mgz") and not _inflates_to(path, needed):
        raise BadDataError("The image is truncated or damaged", _AGAIN, path)
    return image


def load_header(path: Path, ndim: int) -> Any:
    """As ``load_image``, but a compressed image's end is not looked at."""
    import nibabel

    size = require_file(path)
    image: Any
    try:
        image = nibabel.load(path)
        shape = tuple(int(length) for length in image.shape)
    except Exception as error:  # nibabel has no common base for what a damaged header raises
        raise BadDataError(f"This is not a readable image ({error})", _AGAIN, path) from error
    if not shape or min(shape) < 1 or image.dataobj.dtype.kind not in "iuf":
        raise BadDataError("The image holds no real-valued voxels", _AGAIN, path)
    limits.check_limit(max(shape[:3]), limits.MAX_AXIS_VOXELS, "voxels along an axis", path)
    limits.check_limit(math.prod(shape[3:]), limits.MAX_VOLUMES, "volumes", path)
    limits.check_limit(math.prod(shape), limits.MAX_IMAGE_VOXELS, "voxels", path)
    if len(shape) < ndim or math.prod(shape[ndim:]) > 1 or (ndim == 4 and shape[3] < 2):
        raise BadDataError(
            f"The image is {' x '.join(map(str, shape))}, where a {ndim}-D one is needed",
            "Merge all volumes of the series into one file." if ndim == 4 else _AGAIN,
            path,
        )
    if not np.isfinite(image.affine).all() or np.linalg.det(image.affine) == 0:
        raise BadDataError("The image's orientation matrix is invalid", _AGAIN, path)
    needed = int(image.dataobj.offset) + math.prod(shape) * image.dataobj.dtype.itemsize
    # Deflate cannot shrink data more than 1,032 times.
    if size * (1032 if path.suffix in (".gz", ".mgz") else 1) < needed:
        raise BadDataError(
            f"The image is truncated: {size:,} bytes cannot hold the {needed:,} of its header",
            _AGAIN,
            path,
        )
    if len(shape) > ndim:
        image = type(image)(image.dataobj.reshape(shape[:ndim]), image.affine, image.header)
    return image


def _inflates_to(path: Path, needed: int) -> bool:
    with reading(path), path.open("rb") as stream:
        stream.seek(-4, 2)
        # A whole gzip file ends with its inflated length, which saves reading the usual image.
        if struct.unpack("<I", stream.read(4))[0] == needed % 2**32:
            return True
        stream.seek(0)
        try:
            with gzip.open(stream) as inflated:
                return inflated.seek(needed) == needed
        except (EOFError, zlib.error, gzip.BadGzipFile):
            return False
