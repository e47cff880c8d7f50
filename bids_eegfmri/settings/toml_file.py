"""Settings files: read for --config, and written beside the log of each invocation."""

import codecs
import json
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from bids_eegfmri.common.errors import MissingInputError, UsageError
from bids_eegfmri.settings.catalogue import Settings, all_options, check_values

SETTINGS_FORMAT_VERSION = 1


def read_settings(path: Path) -> dict[str, Any]:
    """Checked values by option name. Relative paths start at the current folder, as in flags."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise MissingInputError(
            f"The settings file cannot be read ({error.strerror})", "Check --config.", path
        ) from error
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        document = tomllib.loads(content.decode("utf-16" if utf16 else "utf-8-sig"))
    except ValueError as error:
        raise UsageError(
            f"The settings file is not valid TOML ({error})",
            'Save it as UTF-8, with lines such as bcg_method = "obs".',
            path,
        ) from error
    version = document.pop("format_version", SETTINGS_FORMAT_VERSION)
    if version != SETTINGS_FORMAT_VERSION:
        raise UsageError(
            f"The settings file has format version {version}, which this release does not know",
            "Upgrade bids-eegfmri.",
            path,
        )
    try:
        return check_values(_flatten(document))
    except UsageError as error:
        raise UsageError(error.cause, error.remedy, path) from error


def _flatten(document: dict[str, Any]) -> dict[str, Any]:
    """Tables only group settings for the reader; names are unique without them."""
    values: dict[str, Any] = {}
    for key, value in document.items():
        name = key.replace("-", "_")
        if isinstance(value, dict) and name == "plugin_args":
            value = json.dumps(value)
        entries = _flatten(value) if isinstance(value, dict) else {name: value}
        for repeated in entries.keys() & values.keys():
            raise UsageError(f"The setting {repeated} is given twice", "Keep one.")
        values.update(entries)
    return values


def format_settings(settings: Settings) -> str:
    """TOML that --config reads back as the same settings."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        return "none" if value is None else str(value) if isinstance(value, Path) else value

    values = {o.name: plain(getattr(getattr(settings, o.section), o.name)) for o in all_options()}
    return tomli_w.dumps({"format_version": SETTINGS_FORMAT_VERSION, **values})
