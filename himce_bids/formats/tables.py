"""The one reader of text tables, in whatever form people and spreadsheets save them."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..runtime import limits
from ..runtime.errors import DataError, some
from ..runtime.events import Events
from ..runtime.text import fold
from .files import require_file

ABSENT = {"", "n/a", "na", "nan", "null", "#n/a", "<na>", "n.a.", ".", "-", "--", "?", "\u2013", "\u2014"}
# Beside a plus sign, a dash is a level and not an empty cell.
_DASHES, _PLUSES = {"-", "--", "\u2013", "\u2014"}, {"+", "++", "+++", "+/-", "\u00b1"}
# In a column of text, only these are written back as absent.
_SURELY_ABSENT = {"", "n/a", "nan", "#n/a", "<na>"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_THREE_DECIMALS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_UNSIGNED = re.compile(r"\d[\d.,]*")
_ACCOUNTING = re.compile(rf"^(?:\(({_UNSIGNED.pattern})\)|({_UNSIGNED.pattern})-)$")
_ALLELES = re.compile(r"(?:[A-Za-z][/|]?[A-Za-z]){1,3}")
_HETEROZYGOUS = re.compile(r"(?:([A-Z])[/|]?(?=[a-z])|([a-z])[/|]?(?=[A-Z]))(?i:\1|\2)")
Row = tuple[int, list[str]]


def _read_within_limits(path: Path, most_rows: float) -> bytearray:
    """The file's bytes, unpacked. They are counted as they come, to stop as soon as a limit is passed."""
    raw, counts, on_disk = bytearray(), Counter[bytes](), path.stat().st_size
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        while chunk := file.read(2**22):
            raw += chunk
            if max(len(raw), on_disk) > limits.TABLE_BYTES:
                raise DataError(f"{path} is larger than the limit of {limits.TABLE_BYTES >> 30} GB. Split it.")
            counts.update({mark: chunk.count(mark) for mark in (b"\t", b";", b",", b"|", b"\n", b"\r")})
            lines = max(counts[b"\n"], counts[b"\r"])
            if max(counts[mark] for mark in (b"\t", b";", b",", b"|")) < lines / 2:
                counts[b" "] += len(chunk.split()) - chunk.count(b"\n")
            if lines + max(counts[mark] for mark in (b"\t", b";", b",", b"|", b" ")) > 1.001 * limits.TABLE_CELLS:
                raise DataError(f"{path} has more than the limit of {limits.TABLE_CELLS:,} cells. Split it.")
            if lines > 2 * most_rows + 100:  # it may be double-spaced
                raise DataError(f"{path} has more than the limit of {most_rows:,} subjects. Split it.")
    return raw


def decode(path: Path, most_rows: float, events: Events) -> str:
    require_file(path)
    try:
        raw = _read_within_limits(path, most_rows)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise DataError(f"{path} is not a whole gzip file. Copy it again, or remove .gz from its name.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise DataError(f"{path} is a workbook or an archive, not text. Save it as TSV or CSV.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        events.warn(f"{path.name} is not UTF-8, so it was read as Windows-1252. If names look wrong, save it as UTF-8.")
        # Only the offending bytes: a UTF-8 file with one cell pasted from elsewhere keeps its other accents.
        text = raw.decode("utf-8", "surrogateescape")
        text = re.sub("[\udc80-\udcff]", lambda odd: bytes([ord(odd[0]) & 255]).decode("cp1252", "replace"), text)
    if "\0" in text:
        raise DataError(f"{path} is not a text table. Save it as TSV or CSV in UTF-8.")
    text = text if text.isascii() and "\x1a" not in text else unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _cell(text: str) -> str:
    if text[:1].isdigit() and text.isprintable() and " " not in text:
        return text
    text = " ".join(text.split())
    if text.startswith('="') and text.endswith('"'):  # how spreadsheets are told to keep leading zeros
        return text[2:-1]
    if len(text) > 1 and text[0] == "'" and text[-1] == "'":
        return text[1:-1]
    return text[1:] if re.match(r"'[\d=+@-]", text) else text


def _plain_digits(cell: str) -> str:
    """A number with ASCII digits and minus sign, and without spaces or apostrophes between its thousands."""
    signed = re.sub(r"(?:^|(?<=\d[eE]))[\u2010-\u2013\u2212] ?(?=[\d.,])", "-", unicodedata.normalize("NFKC", cell))
    return re.sub(r"(?<=\d)[ '\u2019](?=\d{3}\b)", "", signed)


def _rows(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [_cell(cell) for cell in cells]) for cells in reader]
    return [(line, cells) for line, cells in rows if any(cells)]


def _header_at(rows: list[Row], keys: set[str]) -> int:
    """The first row with a key column's name, or else the first that is as full as the rows below."""
    filled = [sum(map(bool, cells)) for _, cells in rows[:60]]
    usual = Counter(filled).most_common(1)[0][0]
    for at, (_, cells) in enumerate(rows[:60]):
        if keys & {fold(cell.lstrip("# ")) for cell in cells} and filled[at] >= min(usual, 2):
            return at
    enough = max(usual - 1, min(usual, 2))
    return next((at for at, count in enumerate(filled) if count >= enough and rows[at][1][0][:1] != "#"), 0)


def _split(text: str, keys: set[str]) -> tuple[str, list[Row]]:
    """The delimiter that gives the header the most columns which the rows agree with, and the rows."""
    declared = re.match(r'"?sep=(.)"?[ \t,;]*\n', text, re.IGNORECASE)
    if declared:
        return declared[1], _rows("\n" + text[declared.end() :], declared[1])

    def merit(delimiter: str) -> tuple[bool, bool, bool, float]:
        rows = _rows("\n".join(text.split("\n", 200)[:200]), delimiter)
        if not rows:
            return False, False, False, 0
        rows = rows[_header_at(rows, keys) :]
        width = len(rows[0][1])
        agree = float(np.mean([len(cells) == width for _, cells in rows]))
        keyed = bool(keys & {fold(cell.lstrip("# ")) for cell in rows[0][1]})
        return keyed, width > 1, delimiter != " ", round(agree, 1)

    delimiter = max("\t;,| ", key=merit)
    return delimiter, _rows(text, delimiter)


@dataclass
class Table:
    """Cells as tidy text, empty where absent. The frame's index holds the file's line numbers.

    `typed` holds the same cells with their marks of absence, and may have further rows.
    """

    path: Path
    frame: pd.DataFrame
    delimiter: str
    decimal: str | None = None
    typed: pd.DataFrame | None = None

    def find(self, *names: str) -> str | None:
        """The first of the names that is a column, ignoring letter case if it must."""
        for name in names:
            matches = [name] if name in self.frame else [c for c in self.frame if fold(c) == fold(name)]
            if matches:
                return str(matches[0])
        return None

    def require(self, name: str, flag: str) -> str:
        found = self.find(name)
        if found is None:
            raise DataError(f"{self.path} has no column {name!r} for {flag}. It has: {some(self.frame, 30)}.")
        return found

    def _decimal_mark(self, cells: Iterable[str]) -> str | None:
        """The decimal mark that some number shows beyond doubt."""
        marks = set()
        for cell in cells:
            found = re.fullmatch(r"[+-]?[\d.,]*([.,])\d+([eE][+-]?\d+)?", cell)
            if found and cell.count(found[1]) == 1 and not _THREE_DECIMALS.fullmatch(cell):
                marks.add(found[1])
        return "both" if len(marks) > 1 else next(iter(marks), None)

    def numbers(self, column: str) -> pd.Series:
        """A column's numbers, with NaN for absent cells and for text."""
        cells = self.frame[column]
        if (
            self.delimiter != ";"
            and self.decimal != ","
            and re.fullmatch(r"[-+0-9.eE]*", "".join(texts := cells.tolist()))
        ):
            with suppress(ValueError):
                return pd.Series([float(text or "nan") for text in texts], cells.index, float, column)
        tidy = {cell: _plain_digits(cell) for cell in cells.unique()}
        if any(map(_UNSIGNED.fullmatch, tidy.values())) and not any(re.search(r"^-\d|\d\+$", t) for t in tidy.values()):
            # Spreadsheets' accounting formats write negative numbers as (1.5) or 1.5-.
            tidy = {cell: _ACCOUNTING.sub(r"-\1\2", text) for cell, text in tidy.items()}
        mark = self.decimal or self._decimal_mark(tidy.values())
        doubtful = [
            cell
            for cell, text in tidy.items()
            if _THREE_DECIMALS.fullmatch(text) and ("," in text or self.delimiter == ";" or mark == "both")
        ]
        if doubtful and mark is None:
            mark = self._decimal_mark(pd.unique(self.frame.to_numpy().ravel()))
        if doubtful and mark not in (".", ","):
            raise DataError(
                f"{self.path}, line {cells.index[cells == doubtful[0]][0]}: {doubtful[0]!r} in "
                f"column {column!r} could have a decimal mark or a thousands separator. Save the "
                "table with tabs, decimal points and no thousands separators."
            )

        def parse(text: str) -> float:
            decimal = self._decimal_mark([text]) if mark == "both" else mark
            group = "." if decimal == "," else ","
            if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{decimal or '.'}\d*)?", text):
                text = text.replace(group, "")
            text = text.replace(",", ".")
            return float(text) if PLAIN_NUMBER.fullmatch(text) else np.nan

        return cells.map({cell: parse(text) for cell, text in tidy.items()}).astype(float)

    def as_read(self, column: str) -> pd.Series:
        """A column to write back, NaN where absent. Only numbers that other programs would misread are respelled."""
        cells = self.frame[column]
        try:
            numbers = self.numbers(column)
        except DataError:
            numbers = pd.Series(np.nan, cells.index)
        if numbers.notna().sum() > (cells != "").sum() / 2:
            plain = {cell: float(cell) for cell in set(cells) if cell.isascii() and PLAIN_NUMBER.fullmatch(cell)}
            odd = numbers.notna() & (cells.map(plain).astype(float) != numbers)
            return cells.mask(odd, numbers[odd].map(lambda number: repr(number).removesuffix(".0"))).mask(cells == "")
        typed = cells if self.typed is None else self.typed[column].reindex(cells.index).fillna(cells)
        return typed.mask(typed.str.casefold().isin(_SURELY_ABSENT))

    def levels(self, column: str, events: Events) -> pd.Series:
        """A column's text, with spellings that differ only in letter case, width or a final full stop merged.

        Case is kept where it is all that tells the levels apart, and in pairs of alleles such as Aa.
        """
        cells = self.frame[column]
        exact = {cell: unicodedata.normalize("NFKC", cell).rstrip(".") or cell for cell in set(cells) - {""}}
        alike = len({text.casefold() for text in exact.values()}) == 1 and all(len(text) < 3 for text in exact.values())
        alleles = any(_HETEROZYGOUS.search(text) for text in exact.values()) and all(
            map(_ALLELES.fullmatch, exact.values())
        )
        keys = {cell: text if alike or alleles else text.casefold() for cell, text in exact.items()} | {"": ""}
        usual: dict[str, str] = {}
        for level, _ in sorted(Counter(cells).items(), key=lambda item: (-item[1], item[0])):
            usual.setdefault(keys[level], level)
        if merged := [f"{level!r} as {usual[keys[level]]!r}" for level in sorted(exact) if usual[keys[level]] != level]:
            events.warn(
                f"{self.path.name}: in {column}, read {some(merged)}. If they are different levels, rename them."
            )
        return cells.map(lambda cell: usual[keys[cell]])


def read_table(
    path: Path,
    keys: Iterable[str],
    events: Events,
    headerless: Sequence[str] = (),
    decimal: str | None = None,
    most_rows: float = np.inf,
) -> Table:
    """Read a table whose header probably names one of `keys`.

    With `headerless`, a table that starts with a number has no header and gets those column names.
    """
    text, wanted = decode(path, most_rows, events), {fold(key) for key in keys}
    try:
        delimiter, rows = _split(text, wanted)
    except csv.Error as error:
        raise DataError(f"{path} cannot be read as a table ({error}). Look for an unclosed quote.") from None
    if not rows:
        raise DataError(f"{path} is empty. Give it a header row and data.")
    first, *rows = rows[_header_at(rows, wanted) :]
    header = [name.lstrip("# ") for name in first[1]]
    if headerless and PLAIN_NUMBER.fullmatch(first[1][0]):
        header, rows = [*headerless, *[""] * len(header)][: len(header)], [first, *rows]
    # Comments, rulers and a header repeated where files were joined are not data.
    rows = [
        (line, cells)
        for line, cells in rows
        if [cell.lstrip("# ") for cell in cells] != header
        and not re.fullmatch(r"[-=: ]+|```\w*", "".join(cells))
        and not (cells[0][:1] == "#" and len(cells) != len(header))
    ]
    if rows and all(len(cells) == len(header) + 1 for _, cells in rows) and any(cells[-1] for _, cells in rows):
        numbered = [cells[0] for _, cells in rows] == [str(number + 1) for number in range(len(rows))]
        if numbered:
            header = ["", *header]  # R writes row numbers under no name
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise DataError(
                f"{path}, line {line}: {len(cells)} cells under {len(header)} column names. Quote "
                "cells that contain the separator, or name every column."
            )
    short = [line for line, cells in rows if 1 < len(cells) < len(header) and any(header[len(cells) :])]
    if short:
        events.warn(f"{path.name}: lines {some(short)} end early; their last cells were read as empty.")
    if text.count('"') % 2 and any(
        line - before > 1 and len(cells) < len(header)
        for (before, _), (line, cells) in zip([first, *rows], rows, strict=False)
    ):
        raise DataError(f"{path} has an unclosed quote, which swallows the lines after it. Close or remove it.")
    repeated = [name for name, count in Counter(header).items() if name and count > 1]
    if repeated:
        raise DataError(f"{path} has more than one column named {some(repeated)}. Rename or remove one.")
    cells_of = [(cells + [""] * len(header))[: len(header)] for _, cells in rows]
    typed = pd.DataFrame(cells_of, [line for line, _ in rows], header, dtype=object).loc[:, list(map(bool, header))]
    frame = pd.DataFrame({name: _emptied(typed[name]) for name in typed}, typed.index, dtype=object)
    return Table(path, frame, delimiter, decimal, typed)


def _emptied(cells: pd.Series) -> pd.Series:
    present = set(cells)
    absent = ABSENT - _DASHES if present & _PLUSES else ABSENT
    return cells.mask(cells.isin([cell for cell in present if cell.casefold() in absent]), "")
