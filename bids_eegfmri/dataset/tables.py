"""Tables and JSON as people, Windows and spreadsheets save them."""

import codecs
import gzip
import json
import math
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.dataset import limits
from bids_eegfmri.dataset.files import reading, require_file

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null"})
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_SEPARATORS = "\t;,|"
_QUOTES = "'\"‘’“”"


def decode(content: bytes) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32, Windows-1252 or Latin-1."""
    encodings = [name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)][:1]
    head = content[:200]
    if not encodings and head.count(0) > len(head) / 4:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    try:
        text = content.decode(encodings[0] if encodings else "utf-8")
    except UnicodeDecodeError:
        # Byte by byte, because a UTF-8 file may have been edited with a Windows editor.
        text = content.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a\0"))


def read_text(path: Path) -> str:
    """The text of a file, which may be gzipped."""
    size = require_file(path, may_be_empty=True)
    limits.check_limit(size, limits.MAX_TEXT_BYTES, "bytes", path)
    with reading(path):
        content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as stream:
                content = stream.read(limits.MAX_TEXT_BYTES + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise BadDataError(
                "The compressed file is truncated or damaged", "Copy or download it again.", path
            ) from error
        limits.check_limit(len(content), limits.MAX_TEXT_BYTES, "bytes or more", path)
    text = decode(content)
    if "\0" in text:
        raise BadDataError("This is not a text file", "Save it as UTF-8 text.", path)
    return text


def read_json(path: Path) -> dict[str, Any]:
    """The object in a JSON file."""
    try:
        content = json.loads(read_text(Path(path)), strict=False)
    except json.JSONDecodeError as error:
        raise BadDataError(
            f"Invalid JSON at line {error.lineno}, column {error.colno} ({error.msg})",
            "Correct the file there.",
            path,
        ) from error
    except (RecursionError, ValueError) as error:
        raise BadDataError(f"Invalid JSON ({error})", "Correct the file.", path) from error
    if not isinstance(content, dict):
        raise BadDataError("The JSON is not an object", 'Write it as {"Key": value}.', path)
    return content


def is_missing(text: str | None) -> bool:
    return text is None or text.strip().lower() in _MISSING


def parse_number(text: object) -> float | None:
    """A finite number, with a decimal point or comma; None for ``n/a`` and all else."""
    if isinstance(text, str):
        text = text.strip().replace("\u2212", "-")
        text = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None
    if isinstance(text, bool) or not isinstance(text, int | float):
        return None
    return float(text) if abs(text) < 1e300 and math.isfinite(text) else None


def unquote(name: str) -> str:
    """A name without the quotes around it, even if they do not match."""
    quoted = len(name) > 2 and name[0] in _QUOTES and name[-1] in _QUOTES
    return name.strip(_QUOTES).strip() if quoted else name


def column_name(name: str) -> str:
    """``trial_type`` for ``Trial Type``."""
    return "_".join(name.lower().split())


def read_table(
    path: Path, *, required: Sequence[str] = (), keep_case: bool = False
) -> list[dict[str, str]]:
    """One dict per row, with every column; empty cells are ``n/a``.

    Column names are spelled as in BIDS unless ``keep_case``. The separator is found from the
    header, which is the first line that has all ``required`` columns.
    """
    path = Path(path)
    text = read_text(path).replace("\xa0", " ")
    limits.check_limit(text.count("\n"), limits.MAX_TABLE_ROWS, "rows", path)
    if not text.strip():
        return []
    skipped, separator = _find_header(text, required, path)
    rows = _split(text.split("\n", skipped)[-1], separator)
    header = [unquote(name) for name in next(rows, (0, []))[1]]
    limits.check_limit(len(header), limits.MAX_TABLE_COLUMNS, "columns", path)
    if not keep_case:
        header = [column_name(name) for name in header]
    repeated = [name for name, count in Counter(header).items() if name and count > 1]
    if repeated:
        raise BadDataError(f"The column '{repeated[0]}' occurs twice", "Rename one.", path)
    table = []
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise BadDataError(
                f"Line {skipped + line} has {len(cells)} values under {len(header)} column names",
                "Separate the values by tabs, and put text that contains one in double quotes.",
                path,
            )
        cells += [""] * (len(header) - len(cells))
        table.append(
            {name: cell or "n/a" for name, cell in zip(header, cells, strict=False) if name}
        )
    return table


def _find_header(text: str, required: Sequence[str], path: Path) -> tuple[int, str]:
    """The number of lines above the header, and the separator."""
    lines = text.lstrip("\n").split("\n", 50)[:50]
    blank = len(text) - len(text.lstrip("\n"))
    for index, line in enumerate(lines):
        if not line.strip(_SEPARATORS + ' "') or line.lower().startswith(("sep=", "#")):
            continue
        bare = re.sub(r'"[^"]*"', "x", line).strip(" ")
        separator = "\t" if "\t" in bare else max(_SEPARATORS, key=bare.count)
        if separator not in bare and " " in bare:
            separator = " "
        names = {column_name(unquote(name)) for _, row in _split(line, separator) for name in row}
        if names.issuperset(required):
            return blank + index, separator
    if not required:
        return 0, "\t"
    raise BadDataError(
        f"The header lacks one of the columns {', '.join(required)}",
        "Name the columns in the first line, separated by tabs.",
        path,
    )


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Line numbers and cells of the rows that are not empty.

    Unlike in the csv module, a quoted cell may hold separators or line ends but not both, so that
    a stray quote never swallows the rows after it.
    """
    if separator == " ":
        for line, row in enumerate(text.split("\n"), 1):
            if cells := re.findall(r"""["'][^"']*["'](?!\S)|\S+""", row):
                yield line, [unquote(cell) for cell in cells]
        return
    mark = re.escape(separator)
    cell = re.compile(rf' *"((?:[^"\n]|"")*+|(?:[^"{mark}]|"")*+)" *(?=[{mark}\n])|([^{mark}\n]*)')
    text += "\n"
    position, line, cells = 0, 1, []
    while position < len(text) and (match := cell.match(text, position)):
        quoted, plain = match.groups()
        cells.append((plain if quoted is None else quoted.replace('""', '"')).strip())
        line += quoted.count("\n") if quoted else 0
        position = match.end() + 1
        if text[position - 1] == "\n":
            if any(cells):
                yield line, cells
            line, cells = line + 1, []
