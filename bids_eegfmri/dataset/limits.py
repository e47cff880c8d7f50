"""Limits far above real use, checked against headers before anything is allocated."""

from pathlib import Path

from bids_eegfmri.common.errors import BadDataError

MAX_CHANNELS = 2048
MAX_RATE_HZ = 200_000
MAX_DURATION_S = 48 * 3600
MAX_TEXT_BYTES = 256 * 2**20
MAX_TABLE_ROWS = 2_000_000
MAX_TABLE_COLUMNS = 10_000
MAX_AXIS_VOXELS = 2048
MAX_VOLUMES = 100_000
MAX_IMAGE_VOXELS = 20_000_000_000


def check_limit(value: float, limit: int, what: str, path: Path | None) -> None:
    """``what`` is a unit or a plural: "channels", "Hz"."""
    if not value <= limit:
        raise BadDataError(
            f"It claims {value:,.0f} {what}, and the limit is {limit:,}",
            "The file is probably damaged: export it again, or split it.",
            path,
        )
