"""The layout of a cap: which electrodes it has, and in which directions from its centre."""

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from bids_eegfmri.common.errors import BadDataError, UsageError
from bids_eegfmri.electrodes.rays import unit

MIN_ELECTRODES = 12
EGI_NETS = {
    32: "GSN-HydroCel-32",
    64: "GSN-HydroCel-65_1.0",
    128: "GSN-HydroCel-129",
    256: "GSN-HydroCel-257",
}
TEN_FIVE_MONTAGES = ("colin27_1005", "fsaverage_1005", "spherical_1005")

# The chance that the image shows an electrode at a position of the template.
WORN, PERHAPS, UNLIKELY = 0.85, 0.5, 0.02

_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8", "o9": "i1", "o10": "i2"}
_VERTEX_NAMES = ("vref", "ref", "vertex reference")
_ON_EAR = ("t9", "t10", "a1", "a2", "m1", "m2")
_REFERENCE_AND_GROUND = ("fcz", "afz")

Positions = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Template:
    """``channels`` has the recording's name for each position, or None where it has no channel.

    Such positions, the reference and the ground for instance, are fitted but not reported.
    ``absent`` are the channels that have no position, ``sparser`` the caps that would look like
    this one with electrodes lost. ``radii`` are in the template's own unit.
    """

    name: str
    channels: tuple[str | None, ...]
    directions: np.ndarray
    radii: np.ndarray
    presence: np.ndarray
    on_ear: np.ndarray
    absent: tuple[str, ...] = ()
    caveat: str = ""
    sparser: tuple["Template", ...] = ()

    @property
    def recorded(self) -> np.ndarray:
        return np.array([name is not None for name in self.channels])

    @property
    def looseness(self) -> np.ndarray:
        """Straps pull the lowest electrodes about, and makers move those that fall on an ear."""
        return (1 + np.clip(-self.directions[:, 2] - 0.15, 0, 0.7)) * np.where(self.on_ear, 2.2, 1)

    @cached_property
    def spacing(self) -> np.ndarray:
        """The angle from each position to its nearest neighbour on the cap."""
        apart = np.linalg.norm(self.directions[:, None] - self.directions, axis=-1)
        apart[:, self.presence <= UNLIKELY] = np.inf
        np.fill_diagonal(apart, np.inf)
        return apart.min(1)


def _key(name: str) -> str:
    """One spelling for ``EEG Fp1-REF`` and ``FP1``, and one for ``E7``, ``EEG 007`` and ``7``."""
    key = re.sub(r"^eeg[\s_-]*(?=.)", "", name.strip(" .'\"").lower())
    key = re.sub(r"(?<=\w)\s*-\s*(ref|avg|av|le|ar|a1|a2|cz|fcz)$", "", key)
    if number := re.fullmatch(r"e?0*(\d+)", key):
        return f"e{number[1]}"
    return _OLD_NAMES.get(key, key)


@cache
def _montage(name: str) -> dict[str, np.ndarray]:
    import mne

    montage = mne.channels.make_standard_montage(name)
    positions = mne.channels.transform_to_head(montage).get_positions()["ch_pos"]
    return {_key(label): point for label, point in positions.items()}


def standard_templates(channels: Sequence[str], cap_model: str = "") -> list[Template]:
    """The caps that these channel names could belong to; the image decides among them."""
    keys = {_key(name) for name in channels}
    if len(keys & set(_montage(TEN_FIVE_MONTAGES[0]))) >= MIN_ELECTRODES:
        return [t for name in TEN_FIVE_MONTAGES for t in montage_templates(name, channels)]

    # Bare numbers are used by every maker, so only the sidecar can tie them to an EGI net.
    named_egi = re.search(r"\begi\b|geodesic|hydrocel|gsn|magstim", cap_model, re.IGNORECASE)
    numbers = [
        int(key[1:])
        for name in channels
        if re.fullmatch(r"e\d+", key := _key(name))
        and (named_egi or re.search(r"\bE\d", name, re.IGNORECASE))
    ]
    if len(numbers) >= MIN_ELECTRODES:
        sizes = [size for size in EGI_NETS if max(numbers) <= size + 1]
        stated = {int(number) // 2 * 2 for number in re.findall(r"\d+", cap_model)}
        sizes = [size for size in sizes if size in stated] or sizes[:1]
        return [t for size in sizes for t in montage_templates(EGI_NETS[size], channels)]
    if re.search(r"biosemi", cap_model, re.IGNORECASE) and len(keys) in (128, 160, 256):
        return montage_templates(f"biosemi{len(keys)}", channels)
    if keys == set(_montage("mgh70")):
        caveat = (
            "The channels are only numbered, and were taken to be those of the cap mgh70. Check "
            "the figure, or give the cap's layout with --electrode-template."
        )
        return [replace(t, caveat=caveat) for t in montage_templates("mgh70", channels)]
    return []


def montage_templates(name: str, channels: Sequence[str] | None) -> list[Template]:
    """The templates of one of MNE's montages; without ``channels``, for all of its positions."""
    import mne

    known = {montage.lower(): montage for montage in mne.channels.get_builtin_montages()}
    wanted = name.lower().replace("standard_", "colin27_")
    if wanted not in known:
        close = difflib.get_close_matches(wanted, known, n=1)
        raise UsageError(
            f"The electrode template '{name}' is neither a file nor one of MNE's montages",
            f"Did you mean {known[close[0]]}?" if close else "Check its name or path.",
        )
    positions = dict(_montage(known[wanted]))
    if channels is None:
        channels = mne.channels.make_standard_montage(known[wanted]).ch_names
    # These nets have the reference at the vertex whether or not the montage lists it.
    for size, net in EGI_NETS.items():
        if re.fullmatch(rf"gsn-hydrocel-({size}|{size + 1})(_1\.0)?", wanted):
            positions = dict(_montage(net))
            keys = {_key(channel) for channel in channels}
            vertex = next((k for k in ("cz", f"e{size + 1}", *_VERTEX_NAMES) if k in keys), "cz")
            positions[vertex] = positions.pop("cz")
            smaller = [other for count, other in EGI_NETS.items() if size // 4 <= count < size]
            sparser = tuple(_templates(n, _montage(n), list(_montage(n)))[0] for n in smaller)
            return [replace(_templates(net, positions, channels)[0], sparser=sparser)]
    return _templates(known[wanted], positions, channels)


def custom_templates(name: str, positions: Positions, channels: Sequence[str]) -> list[Template]:
    """The templates of a user's positions, in any unit and with any origin.

    The axes are taken to point right, forward and up, unless 10-20 names show otherwise.
    """
    points = {_key(label): np.asarray(point, float) for label, point in positions.items()}
    points = {key: p for key, p in points.items() if np.isfinite(p).all() and p.any()}
    standard = _montage(TEN_FIVE_MONTAGES[0])
    shared = [key for key in points if key in standard]
    if len(shared) >= MIN_ELECTRODES:
        ours, theirs = (np.array([cap[key] for key in shared]) for cap in (points, standard))
        left, _, right = np.linalg.svd((ours - ours.mean(0)).T @ (theirs - theirs.mean(0)))
        points = {key: point @ left @ right for key, point in points.items()}
    return _templates(name, points, channels)


def _templates(name: str, positions: Positions, channels: Sequence[str]) -> list[Template]:
    by_key = {_key(channel): channel for channel in reversed(channels)}
    keys = [key for key in dict.fromkeys(map(_key, channels)) if key in positions]
    if len(keys) < MIN_ELECTRODES:
        raise BadDataError(
            f"Only {len(keys)} of the EEG channels are named in the electrode template '{name}'",
            f"Give --electrode-template a cap that has at least {MIN_ELECTRODES} of them.",
        )
    points = np.array(list(positions.values()))
    offsets = dict(zip(positions, points - _centre(points, name), strict=True))
    directions = {key: unit(offset) for key, offset in offsets.items()}

    # A 10-05 montage lists positions that could be used, of which no cap has all.
    system = len(set(positions) & set(_montage(TEN_FIVE_MONTAGES[0]))) > 80
    others = [key for key in positions if key not in by_key]
    if system:
        others = [key for key in others if key in _montage("easycap-M1") or key == "fcz"]
    for key in others:
        if min(np.linalg.norm(directions[key] - directions[kept]) for kept in keys) > 0.1:
            keys.append(key)

    def template(unrecorded: float) -> Template:
        chances = [
            WORN if key in by_key else PERHAPS if key in _REFERENCE_AND_GROUND else unrecorded
            for key in keys
        ]
        return Template(
            name,
            tuple(by_key.get(key) for key in keys),
            np.array([directions[key] for key in keys]),
            np.array([np.linalg.norm(offsets[key]) for key in keys]),
            np.array(chances),
            np.isin(keys, _ON_EAR),
            tuple(channel for channel in channels if _key(channel) not in positions),
        )

    if not system:
        return [template(WORN)]
    # A recording of few channels may have been made with a denser cap.
    return [template(UNLIKELY), template(0.75)] if len(by_key) < 50 else [template(UNLIKELY)]


def _centre(points: np.ndarray, name: str) -> np.ndarray:
    """The centre of the sphere through the electrodes that lie on the cranium."""
    spread = np.linalg.svd(points - points.mean(0), compute_uv=False)
    if spread[2] <= 0.15 * spread[0]:
        raise BadDataError(
            f"The positions of the electrode template '{name}' are flat",
            "Give x, y and z of positions on a head, not a layout for plotting.",
        )
    upper = points
    for _ in range(3):
        design = np.c_[2 * upper, np.ones(len(upper))]
        centre = np.linalg.lstsq(design, (upper**2).sum(1))[0][:3]
        upper = points[unit(points - centre)[:, 2] > -0.4]
        if len(upper) < MIN_ELECTRODES // 2:
            break
    return centre
