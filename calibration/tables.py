"""Read CSV files as people and spreadsheets save them.

The reader finds the header below any title rows, and detects the delimiter and the decimal separator. It converts
each column from the unit in its heading.
"""

import csv
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from firmware_params.airframe import FULL_SCALE
from firmware_params.user_files.text import read_text
from onboard.maths.vectors import GRAVITY
from swarmbus.arrays import Array
from swarmbus.errors import InputError

MAX_BYTES = 256 << 20  # The whole file is read into memory, so a file that is far larger than a recording is refused.
MAX_TITLE_ROWS = 50  # The header must be within this many lines. Exporters put only a few lines of titles above it.
_EMPTY_CELLS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_GROUPED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


# For each kind of quantity: the units that a heading may give, and the factor that converts each to our own unit.
PLAIN = {"": 1.0, "-": 1.0, "1": 1.0}
LENGTH = {"": 1.0, "m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048}
TIME = {"": 1.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
NEWTONS = {"": 1.0, "n": 1.0, "mn": 1e-3, "g": GRAVITY / 1000, "gf": GRAVITY / 1000, "kg": GRAVITY, "kgf": GRAVITY}
COUNTS = PLAIN | {"counts": 1.0, "pwm": 1.0, "%": FULL_SCALE / 100}
_UNIT_SPELLINGS = {
    "meter": "m",
    "metre": "m",
    "millimeter": "mm",
    "millimetre": "mm",
    "sec": "s",
    "second": "s",
    "µs": "us",
}
_UNIT_SPELLINGS |= {"μs": "us", "gram": "g", "newton": "n"}
_BARE_UNIT = re.compile(r"(.+?)(?:\s*/\s*|\s+in\s+|[\s_])(mm|cm|m|ms|us|ns|s|g|kg|n|mn|%)\s*")


def _name_and_unit(heading: str) -> tuple[str, str]:
    """Split a heading into its name and unit. Both `Weight [g]` and `weight_g` give ("weight", "g")."""
    name, unit = re.match(r"([^\[(]*)[\[(]?([^\])]*)", heading.lower()).groups()  # type: ignore[union-attr]
    if not unit and (bare := _BARE_UNIT.fullmatch(name)):
        name, unit = bare.groups()
    unit = _UNIT_SPELLINGS.get(unit.strip().removesuffix("s"), _UNIT_SPELLINGS.get(unit, unit.strip()))
    return re.sub(r"[^a-z0-9]", "", name), unit


@dataclass(frozen=True)
class Table:
    """The cells of a CSV file, as text. They are converted one column at a time."""

    path: Path
    headings: list[tuple[str, str]]  # each column's name and unit
    rows: list[tuple[int, list[str]]]  # each row's line number and cells
    decimal_comma: bool

    def find(self, *names: str) -> int | None:
        """Return the column of the first of these names that the table has, or None if it has none of them."""
        for name in names:
            columns = [k for k, (heading, _) in enumerate(self.headings) if heading == _name_and_unit(name)[0]]
            if len(columns) > 1:
                raise InputError(f"{self.path}: has {len(columns)} columns named {name}. Keep one.")
            if columns:
                return columns[0]
        return None

    def column(self, *names: str) -> int:
        """Return the same as `find`, but raise InputError if the column is missing."""
        if (column := self.find(*names)) is None:
            raise InputError(
                f"{self.path}: has no column {' or '.join(names)}. Add it, or check that it is the right file."
            )
        return column

    def texts(self, column: int) -> list[str]:
        return [cells[column].strip() if column < len(cells) else "" for _, cells in self.rows]

    def numbers(self, column: int, units: Mapping[str, float]) -> Array:
        """Return a column's values, converted from the unit in its heading. An empty cell gives NaN."""
        name, unit = self.headings[column]
        if unit not in units:
            known = ", ".join(other for other in units if other not in PLAIN)
            raise InputError(f"{self.path}: {name} is in '{unit}'. Give it {f'in {known}' if known else 'no unit'}.")
        values = np.full(len(self.rows), math.nan)
        for index, text in enumerate(self.texts(column)):
            if text.lower() in _EMPTY_CELLS:
                continue
            plain = text.replace("−", "-")
            plain = plain.replace(".", "!").replace(",", ".") if self.decimal_comma else plain
            if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
                separator = "comma" if self.decimal_comma else "point"
                raise InputError(
                    f"{self.path}, line {self.rows[index][0]}: {self.headings[column][0]} is '{text[:30]}', which "
                    f"is not a plain number. Write it with a decimal {separator} like the rest, without units or "
                    "thousands separators."
                )
            values[index] = float(plain)
        return values * units[unit]


def read_table(path: Path, *header_names: str) -> Table:
    """Read a CSV file whose header is the first row that has one of `header_names`. Empty rows are skipped."""
    lines, wanted = read_text(path, MAX_BYTES).split("\n"), {_name_and_unit(name)[0] for name in header_names}
    try:
        for start, line in enumerate(lines[:MAX_TITLE_ROWS]):
            for delimiter in ",;\t|":
                headings = [
                    _name_and_unit(cell)
                    for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                ]
                if sum(bool(name) for name, _ in headings) > 1 and wanted & {name for name, _ in headings}:
                    return _parse_rows(path, headings, lines[start + 1 :], start + 1, delimiter)
    except csv.Error as error:
        raise InputError(f"{path}: is not a CSV file ({error}). Save it as CSV.") from error
    raise InputError(
        f"{path}: has no header with {' or '.join(header_names)} in its first {MAX_TITLE_ROWS} lines. Add one."
    )


def _parse_rows(
    path: Path, headings: list[tuple[str, str]], lines: list[str], lines_before: int, delimiter: str
) -> Table:
    """Parse the lines below the header, and skip empty rows, comments and repeated headers."""
    reader, rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), []
    named_columns = max(k for k, (name, _) in enumerate(headings) if name) + 1
    for cells in reader:
        if (
            not any(cell.strip() for cell in cells)
            or cells[0].startswith("#")
            or _name_and_unit(cells[0]) == headings[0] != ("", "")
        ):
            continue
        if len(cells) < named_columns or any(cell.strip() for cell in cells[len(headings) :]):
            raise InputError(
                f"{path}, line {lines_before + reader.line_num}: has {len(cells)} cells under a header of "
                f"{len(headings)}. Correct or remove the line; decimal commas need semicolons between cells."
            )
        rows.append((lines_before + reader.line_num, cells))
    # In `1,234` the comma could separate decimals or thousands, so only cells that are unambiguous decide.
    commas = [
        cell.strip()
        for _, cells in rows
        for cell in cells
        if "," in cell and _NUMBER.fullmatch(cell.strip().replace(",", "."))
    ]
    decimal_comma = any(not _GROUPED_THOUSANDS.fullmatch(cell) for cell in commas)
    return Table(path, headings, rows, decimal_comma)
