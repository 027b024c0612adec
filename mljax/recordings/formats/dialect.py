"""Splitting lines into cells, and cells into numbers, in the dialect that a file was saved in."""

import csv
import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

COMMENT = re.compile(r'\s*"?(#(?!N/A|NUM|DIV|VALUE)|%|//)')

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "#num!", "#div/0!", "#value!"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '\u2019]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '\u2019]\d{3})+(,\d*)?"),
}


@dataclass(frozen=True)
class Dialect:
    delimiter: str  # a space stands for any run of white space
    decimal: str

    def split(self, line: str) -> list[str]:
        if '"' not in line:
            return line.split() if self.delimiter == " " else line.split(self.delimiter)
        if self.delimiter == " ":
            line = line.replace("\t", " ").strip()
        try:
            return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        except csv.Error:
            return [line]

    def number(self, cell: str) -> float | None:
        """NaN for a missing value, None for text."""
        cell = unicodedata.normalize("NFKC", cell).strip().strip("'").strip()
        if cell.lower() in _MISSING:
            return math.nan
        if cell[0] == "(" and cell[-1] == ")":
            cell = "-" + cell[1:-1]
        elif cell[-1] == "-":
            cell = "-" + cell[:-1]
        if _GROUPED[self.decimal].fullmatch(cell):
            cell = re.sub(rf"[^\d{self.decimal}+-]", "", cell)
        if self.decimal == ",":
            if "." in cell:
                return None
            cell = cell.replace(",", ".")
        return float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else None

    def numbers(self, line: str) -> list[float | None]:
        cells = self.split(line)
        if self.decimal == "." and "_" not in line:
            try:
                return [float(cell) for cell in cells]
            except ValueError:
                pass
        return [self.number(cell) for cell in cells]


def count_numbers(row: list[float | None]) -> int:
    return sum(value is not None and not math.isnan(value) for value in row)


def sniff(lines: list[str], delimiters: str = "\t;|, ") -> Dialect:
    """The dialect under which most of the text is numbers, in rows of one length; or else has most cells."""
    sample = lines[:: max(1, len(lines) // 200)]

    def merit(dialect: Dialect) -> tuple[int, bool, int, int]:
        rows = [row for row in map(dialect.numbers, sample) if count_numbers(row)]
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        # Beside a tab or a semicolon, a space groups thousands.
        explicit = dialect.delimiter != " " and width > 1
        readable = sum(None not in row for row in rows)
        numbers = sum(count_numbers(row) for row in rows if len(row) == width)
        cells = 0 if rows else sum(len(dialect.split(line)) for line in sample)
        return readable, explicit and readable > 0, numbers, cells

    dialects = [Dialect(delimiter, decimal) for delimiter in delimiters for decimal in ".,"]
    merits = {dialect: merit(dialect) for dialect in dialects}
    best = max(dialects, key=merits.__getitem__)
    if best.delimiter == "," and not any('"' in line or "." in line for line in sample):
        # `-65,31` is one number with a decimal comma, unless the first part counts upwards like a time.
        lone = Dialect("\t", ",")
        values = [row[0] for row in map(best.numbers, sample) if row and row[0] is not None]
        if merits[lone][0] >= merits[best][0] and values != sorted(values):
            return lone
    return best
