"""Reading of CSV as spreadsheets save it.

It may have any usual separator, any column order, decimal commas, and a title above the header.
"""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice

from aisleway.errors import InputError
from aisleway.files.text import TextFile

_SEPARATORS = ",;\t|"
_MAX_TITLE_ROWS = 20
_MAX_COLUMNS = 16_384
"""The most values in a row, which is as many columns as a spreadsheet has."""
_MAX_LISTED = 20
_MISSPELLING_SIMILARITY = 0.8
"""How similar an unknown column's name must be to a missing one's to count as a typo, not as an extra column."""
_UNIT = re.compile(r" ?(\([ms]\)|\[[ms]\])$")


@dataclass(frozen=True)
class TableRow:
    """One row of a CSV file: its cells by column name, and its file and line for error messages."""

    file: TextFile
    line: int
    cells: dict[str, str]

    def error(self, cause: str) -> InputError:
        """Return an InputError that points at this row."""
        return InputError(cause, self.file.path, self.line)

    def text(self, column: str) -> str:
        """Return a cell's text, or an empty string if the row or the table lacks that column."""
        return self.file.value(self.cells.get(column, ""), self.line)

    def number(self, column: str) -> float:
        """Return a cell as a finite number, or raise InputError."""
        try:
            return parse_number(self.cells.get(column, ""), column)
        except ValueError as error:
            raise self.error(str(error)) from None


def parse_number(text: str, what: str) -> float:
    """Parse a finite number with a decimal point or comma. Raises ValueError, which calls the value `what`."""
    with suppress(ValueError):
        if "_" not in text and math.isfinite(value := float(text.replace(",", ".").replace("−", "-"))):
            return value
    raise ValueError(f"{what} is {text!r}, which is not a number" if text else f"{what} is empty")


def suggestion(word: str, known: Sequence[str]) -> str:
    """Return the end of an error message about an unknown word: the closest of `known`, or else a list of them."""
    spellings = {name.lower(): name for name in known}
    if close := get_close_matches(word.lower(), spellings, n=1):
        return f"did you mean {spellings[close[0]]!r}?"
    return f"expected one of {', '.join(islice(known, _MAX_LISTED))}{', ...' if len(known) > _MAX_LISTED else ''}"


def read_table(file: TextFile, required: Sequence[str], optional: Sequence[str] = ()) -> Iterator[TableRow]:
    """Yield the rows under the header that has the `required` columns. Column names are in lower case."""
    separator, header_line, header = _find_header(file, required)
    if cause := _header_error(header, required, optional):
        raise InputError(cause, file.path, header_line)
    for line, cells in _records(file, separator):
        if (
            line <= header_line
            or not any(cells)
            or (cells[0].lower() in header[0:1] and _column_names(cells) == header)
        ):
            continue
        if any(cells[len(header) :]):
            hint = "; if these are decimal commas, separate the columns with semicolons" if separator == "," else ""
            raise InputError(f"has {len(cells)} values for {len(header)} columns{hint}", file.path, line)
        yield TableRow(file, line, dict(zip(header, cells, strict=False)))


def _column_names(cells: list[str]) -> list[str]:
    """Return a header's cells in lower case, without a unit of metres or seconds at their end."""
    return [_UNIT.sub("", cell.lower()) for cell in cells]


def _header_error(header: list[str], required: Sequence[str], optional: Sequence[str]) -> str | None:
    """Return what is wrong with a header, or None if nothing is."""
    known = (*required, *optional)
    for name, count in Counter(header).items():
        if name in known and count > 1:
            return f"the column {name!r} appears twice"
    others = [name for name in header if name not in known]
    for name in known:
        if name not in header and (close := get_close_matches(name, others, n=1, cutoff=_MISSPELLING_SIMILARITY)):
            return f"unknown column {close[0]!r}; did you mean {name!r}?"
    if missing := [name for name in required if name not in header]:
        return f"the header lacks {', '.join(missing)}; it needs {', '.join(required)}"
    return None


def _records(file: TextFile, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of the line on which each row starts, and the row's cells."""
    line = 1

    def lines() -> Iterator[str]:
        yield from io.StringIO(file.text)
        if reader.line_num >= line:  # The reader would take all the rest of the file for one value.
            raise csv.Error("a quotation mark is never closed")

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if len(cells) > _MAX_COLUMNS:
                raise csv.Error(f"a row has over {_MAX_COLUMNS:,} values")
            yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"is not CSV: {error}", file.path, line) from None


def _find_header(file: TextFile, required: Sequence[str]) -> tuple[str, int, list[str]]:
    """Return the separator, line number and column names of the early row that has the most required columns."""
    candidates = []
    failure = InputError(f"is empty; it needs the columns {', '.join(required)}", file.path)
    for separator in _SEPARATORS:
        try:
            for line, cells in islice((row for row in _records(file, separator) if any(row[1])), _MAX_TITLE_ROWS):
                candidates.append((separator, line, _column_names(cells)))
        except InputError as error:  # It may be CSV by another separator.
            failure = error
    if not candidates:
        raise failure
    return max(candidates, key=lambda candidate: len(set(required) & set(candidate[2])))
