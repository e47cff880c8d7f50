"""All sections together, and the checking of values from flags, TOML and Python."""

import difflib
import math
import os
import types
import typing
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any, Literal

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.settings.bcg import BcgSettings
from bids_eegfmri.settings.dataset import ChannelSettings, SelectionSettings
from bids_eegfmri.settings.electrodes import ElectrodeSettings
from bids_eegfmri.settings.execution import ExecutionSettings
from bids_eegfmri.settings.fmri import GlmSettings, MotionSettings
from bids_eegfmri.settings.gradient import GradientSettings, TimingSettings
from bids_eegfmri.settings.heartbeat import HeartbeatSettings
from bids_eegfmri.settings.option import OptionInfo
from bids_eegfmri.settings.output import FilterSettings
from bids_eegfmri.settings.spikes import SpikeSettings


@dataclass(frozen=True)
class Settings:
    """Every setting. A step is given only the sections that it reads."""

    selection: SelectionSettings
    execution: ExecutionSettings
    channels: ChannelSettings
    timing: TimingSettings
    gradient: GradientSettings
    heartbeat: HeartbeatSettings
    bcg: BcgSettings
    filters: FilterSettings
    spikes: SpikeSettings
    motion: MotionSettings
    glm: GlmSettings
    electrodes: ElectrodeSettings


@dataclass(frozen=True)
class Option:
    """One field of one section, with its annotation taken apart."""

    name: str
    section: str
    heading: str
    default: Any
    info: OptionInfo
    kind: type
    choices: tuple[str, ...]
    many: bool
    optional: bool

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    def convert(self, value: Any) -> Any:
        """The checked value, from text or from a TOML or Python value."""
        if self.optional and (value is None or str(value).lower() == "none"):
            return None
        if not self.many:
            return self._convert_one(value)
        items = list(value) if isinstance(value, list | tuple) else [value]
        parts = [p for item in items for p in self._split(item)]
        if not parts and self.default:
            raise UsageError(f"{self.flag} has no value", "Give at least one, or leave it out.")
        return tuple(dict.fromkeys(self._convert_one(part) for part in parts))

    def _split(self, item: Any) -> list[Any]:
        # A comma in a number may be a decimal comma, and in a path part of the name.
        if isinstance(item, str) and self.kind is str:
            return [part.strip() for part in item.split(",") if part.strip()]
        return [item]

    def _convert_one(self, value: Any) -> Any:
        if self.choices:
            if str(value).lower() not in self.choices:
                raise self._refusal(value, "one of " + ", ".join(self.choices))
            return str(value).lower()
        if self.kind is bool:
            if not isinstance(value, bool):
                raise self._refusal(value, "true or false")
            return value
        if self.kind in (int, float):
            return self._convert_number(value)
        if isinstance(value, bool) or not isinstance(value, str | int | os.PathLike) or value == "":
            raise self._refusal(value, "a path" if self.kind is Path else "text")
        # Steps run in folders of their own, so a relative path would go astray.
        return Path(str(value)).expanduser().absolute() if self.kind is Path else str(value)

    def _convert_number(self, value: Any) -> int | float:
        wanted = "a whole number" if self.kind is int else "a number"
        try:
            number = float(value) if isinstance(value, str | Real) else math.nan
        except ValueError:
            number = math.nan
        if isinstance(value, bool) or not math.isfinite(number) or self.kind(number) != number:
            raise self._refusal(value, wanted)
        if self.info.minimum is not None and number < self.info.minimum:
            raise self._refusal(value, f"{wanted} of at least {self.info.minimum:g}")
        if self.info.maximum is not None and number > self.info.maximum:
            raise self._refusal(value, f"{wanted} of at most {self.info.maximum:g}")
        return self.kind(number)

    def _refusal(self, value: Any, wanted: str) -> UsageError:
        or_none = ", or none" if self.optional and self.default is not None else ""
        return UsageError(f"{self.flag} cannot be {value!r}", f"Give {wanted}{or_none}.")


def _describe(annotation: Any) -> tuple[type, tuple[str, ...], bool, bool]:
    optional = typing.get_origin(annotation) in (types.UnionType, typing.Union)
    if optional:
        (annotation,) = (a for a in typing.get_args(annotation) if a is not type(None))
    many = typing.get_origin(annotation) is tuple
    if many:
        annotation = typing.get_args(annotation)[0]
    if typing.get_origin(annotation) is Literal:
        return str, typing.get_args(annotation), many, optional
    return annotation, (), many, optional


@cache
def all_options() -> tuple[Option, ...]:
    options = []
    for section, section_type in typing.get_type_hints(Settings).items():
        annotations = typing.get_type_hints(section_type)
        heading = section_type.__doc__.splitlines()[0].rstrip(".")
        for item in fields(section_type):
            described = _describe(annotations[item.name])
            options.append(
                Option(
                    item.name, section, heading, item.default, item.metadata["option"], *described
                )
            )
    return tuple(options)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(known), n=1)
    return f"Did you mean {close[0]}? " if close else ""


def check_values(values: Mapping[str, Any], sections: Iterable[str] = ()) -> dict[str, Any]:
    """Converted values by option name, for all sections or only the ones named."""
    known = {o.name: o for o in all_options() if not sections or o.section in sections}
    checked = {}
    for key, value in values.items():
        name = key.replace("-", "_")
        if name not in known:
            raise UsageError(
                f"There is no setting {key!r} here",
                did_you_mean(name, known) + "Settings are named like the flags of --help.",
            )
        checked[name] = known[name].convert(value)
    return checked


def build_settings(values: Mapping[str, Any], sections: Iterable[str] = ()) -> Settings:
    """Frozen settings from values by option name; the rest take their defaults."""
    checked = check_values(values, sections)
    return Settings(
        **{
            section: section_type(
                **{f.name: checked[f.name] for f in fields(section_type) if f.name in checked}
            )
            for section, section_type in typing.get_type_hints(Settings).items()
        }
    )
