"""The definition of one option, from which its flag, TOML key, docs and descriptor follow."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class OptionInfo:
    help: str
    metavar: str | None = None
    minimum: float | None = None
    maximum: float | None = None
    short: str | None = None


def option(
    default: Any,
    help: str,
    *,
    metavar: str | None = None,
    minimum: float | None = None,
    maximum: float | None = None,
    short: str | None = None,
) -> Any:
    """A field of a settings section; the field ``some_name`` is the flag ``--some-name``.

    Its annotation gives the type: bool, int, float, str, Path, a Literal of choices, a tuple of
    one of these, or any of them ``| None``, which then also takes ``none``.
    """
    return field(
        default=default, metadata={"option": OptionInfo(help, metavar, minimum, maximum, short)}
    )
