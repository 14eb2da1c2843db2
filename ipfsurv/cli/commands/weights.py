"""ipfsurv weights, which writes a user's file again with one more column, and all else as it was."""

import csv
import io
import re
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cli.inputs.files import is_bundled, read_frame
from ipfsurv.cli.options import given
from ipfsurv.cli.output import Outcome
from ipfsurv.errors import DataError, silenced, warn
from ipfsurv.io import columns
from ipfsurv.io.files import START, as_path, existing, find_encoding, format_of, uncompressed
from ipfsurv.io.formats import archive
from ipfsurv.io.formats.arrow import EXACT
from ipfsurv.io.formats.workbook import read_sheet
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.read import raw_parts, read_whole
from ipfsurv.io.text.header import SAMPLE_LINES
from ipfsurv.io.text.lines import sniff
from ipfsurv.io.write import atomically, write_tables
from ipfsurv.labels.names import as_names, find_name, match_name
from ipfsurv.raking.survey.weights import rake_weights

_SEPARATORS = {".csv": (",", ";", "|"), ".tsv": ("\t",)}
"""Those that a file of each name may keep."""
_PLAIN_NUMBER = r"0|-?[1-9][0-9]{0,14}|-?(0|[1-9][0-9]{0,6})\.[0-9]{1,8}"
"""One that a sheet holds without loss, unlike 007 or an id of 18 digits."""


def check_name_is_free(name: str, taken: Any) -> None:
    if not name.strip() or match_name(name, taken) is not None:
        raise DataError(f"The file already has a column {name!r}. Name the new one with --column.")


def write_with_column(source: Path, options: ReadOptions, column: pd.Series, destination: Path) -> None:
    """`column` is indexed as `read_whole` indexes the file's rows."""
    with silenced():  # all was said when the file was read
        parts = list(raw_parts(source, replace(options, keeps_missing_codes=True)))
        kind, header, table = _kind(source), parts[0][0].header, pd.concat([frame for _, frame, _ in parts])
        check_name_is_free(str(column.name), table.columns)
        title_line = header.rows[-1][0] if header is not None and header.rows else None
        if kind == "text" and header is not None and _extend_text(source, options, column, title_line, destination):
            return
        rows = read_sheet(source, options).rows if kind == "workbook" and title_line else None
    if rows is not None:
        warn(f"{destination.name} has the values of this sheet, but no formats, formulas or other sheets.")
        cells = {**column.to_dict(), title_line: column.name}
        top, *body = ([*map(_whole_as_integer, row), cells.get(line, "")] for line, row in enumerate(rows, 1))
        table = pd.DataFrame(body, columns=top, dtype=object)
    else:
        if header is not None and destination.suffix.lower() == ".xlsx":
            table = table.apply(_numbers_if_plain)
        table = table.apply(_writable).assign(**{str(column.name): column})
    write_tables({"respondents": table.reset_index(drop=True)}, destination, is_copy=True)


def _kind(source: Path) -> str:
    if source.is_dir():
        return "parquet"
    with source.open("rb") as raw:
        stream = uncompressed(raw)
        kind = format_of(source, stream.read(START))
    if kind != "text" and stream is not raw:
        return "compressed"
    return "workbook" if kind == "zip" and archive.is_workbook(source) else kind


def _whole_as_integer(cell: Any) -> Any:
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _writable(values: pd.Series) -> pd.Series:
    """Lists, and times in a zone, fit a cell only as text. Whole numbers with gaps are read as floats, but are none."""
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return values.map(pd.Timestamp.isoformat, na_action="ignore")
    if values.dtype == object:
        return values.map(_nested_as_text)
    return values.convert_dtypes() if values.dtype == float and values.abs().max() < EXACT else values


def _nested_as_text(cell: Any) -> Any:
    return str(cell.tolist() if isinstance(cell, np.ndarray) else cell) if pd.api.types.is_list_like(cell) else cell


def _numbers_if_plain(texts: pd.Series) -> pd.Series:
    filled = texts.mask(texts == "")
    return pd.to_numeric(filled) if filled.dropna().astype(str).str.fullmatch(_PLAIN_NUMBER).all() else texts


def _extend_text(
    source: Path, options: ReadOptions, column: pd.Series, title_line: int | None, destination: Path
) -> bool:
    """Add a cell to the end of each row's own text. False if the destination calls for another separator."""
    encoding = find_encoding(source, options.encoding).removesuffix("-sig")  # so that a mark stays, and none is added
    with source.open("rb") as raw:
        text = uncompressed(raw).read().decode(encoding)
    mark = "\ufeff" if text.startswith("\ufeff") else ""
    lines, above = list(io.StringIO(text.removeprefix(mark), newline="")), (title_line or 1) - 1
    separator = options.separator or sniff("\n".join(line.rstrip("\r\n") for line in lines[above:][:SAMPLE_LINES]))
    if separator not in _SEPARATORS.get(destination.suffix.lower(), ()):
        return False
    decimal = options.decimal or ("," if separator == ";" and not _has_only_decimal_points(text) else ".")
    cells = {line: "" if pd.isna(value) else repr(value).replace(".", decimal) for line, value in column.items()}
    if title_line is not None:
        cells[title_line] = str(column.name)
    rows = [row for row in _rows(lines, separator, min(cells), max(cells)) if row[0] in cells]
    if len(rows) != len(cells):
        return False
    width = max(len(found) for _, _, found in rows)
    has_row_names = len(rows[0][2]) == width - 1 and any(found[-1] for _, _, found in rows if len(found) == width)
    for first, last, found in rows:
        padding = 0 if first == title_line and has_row_names else width - len(found)
        own = lines[last - 1].rstrip("\r\n")
        added = separator * (1 + padding) + _quoted(cells[first], separator)
        lines[last - 1] = own + added + lines[last - 1][len(own) :]
    try:
        content = (mark + "".join(lines)).encode(encoding)
    except UnicodeEncodeError:
        raise DataError(f"The file's encoding, {encoding}, cannot spell {column.name!r}. Change --column.") from None
    with atomically(destination) as draft:
        draft.write_bytes(content)
    return True


def _has_only_decimal_points(text: str) -> bool:
    point, comma = (re.search(rf"(?m)(^|;)-?[0-9]+{mark}[0-9]+(;|\r?$)", text) for mark in (r"\.", ","))
    return point is not None and comma is None


def _rows(lines: list[str], separator: str, start: int, end: int) -> Iterator[tuple[int, int, list[str]]]:
    """The first and last line of each row that begins from `start` to `end`, and its cells."""
    reader, first = csv.reader(lines[start - 1 :], delimiter=separator, skipinitialspace=True), start
    while first <= end and (cells := next(reader, None)) is not None:
        yield first, start + reader.line_num - 1, cells
        first = start + reader.line_num


def _quoted(cell: str, separator: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if set(cell) & {separator, '"', "\r", "\n"} else cell


_OF_THE_FILE = ("sheet", "encoding", "separator", "header_row", "last_row", "names", "decimal", "day_first")
_FIELDS = ("status", "converged", "iterations", "design_effect", "effective_sample_size", "at_bounds", "margins")


def run(args: Namespace) -> Outcome:
    if args.wide:
        raise DataError("--wide does not apply: each row of the file is one respondent.")
    options = ReadOptions(**given(args, *_OF_THE_FILE, "date_format", "text"), na_values=args.na, keep_totals=True)
    margins = [margin for name in args.margins for margin in _split(_read_targets(name, args))]
    wanted = [name for margin in margins for name in margin.columns[:-1]]
    wanted += [*(args.by or []), *as_names(args.weights)]
    bundled = is_bundled(args.file)
    rows = read_frame(args.file, args) if bundled else read_whole(args.file, replace(options, columns=wanted))
    chosen = given(args, "weights", "by", "bounds", "cap", "targets", "total", "missing", "tolerance", "max_iterations")
    weighted = rake_weights(rows, margins, rescale=args.rescale, **chosen)
    summary, column = weighted.summary(), weighted.weights.rename(args.column).map(_without_noise)
    if not args.output:
        summary = replace(summary, notes=[*summary.notes, "To save the file with its weights, add -o FILE."])
    elif bundled:
        check_name_is_free(args.column, rows.columns)
        write_tables({"respondents": rows.assign(**{args.column: column})}, args.output)
    else:
        write_with_column(existing(args.file), options, column, as_path(args.output))
    args.output = None  # it is written, and is no table of results
    fields = {name: getattr(weighted, name) for name in _FIELDS} | {"notes": list(weighted.notes)}
    if weighted.groups is not None:
        fields["groups"] = weighted.groups
    return Outcome(
        lambda: [summary], lambda: fields | {"weights": weighted.weights.tolist()}, dict, [weighted], weighted.converged
    )


def _without_noise(weight: float) -> float:
    """Twelve digits are more than the tolerance vouches for, and spare a reader 3.0000000000000004."""
    return float(f"{weight:.12g}")


def _read_targets(name: str, args: Namespace) -> pd.DataFrame:
    """With its numbers last. The options that describe the layout of the respondents' file do not apply."""
    if is_bundled(name):
        return read_frame(name, args)
    options = ReadOptions(decimal=args.decimal, keep_totals=args.keep_totals)
    if args.text:
        with silenced():
            names = read_whole(name, options).columns
        options = replace(options, text=[column for column in args.text if match_name(column, names) is not None])
    table = read_whole(name, options)
    value = table.columns[-1] if args.value is None else find_name(args.value, table.columns)
    if (texts := table[value].astype(str)).str.endswith("%").all():
        percentages = texts.str.removesuffix("%").str.replace(",", ".")
        table[value] = columns.numbers(percentages) / (1 if args.targets == "percentages" else 100)
    return table[[*table.columns.drop(value), value]]


def _split(table: pd.DataFrame) -> list[pd.DataFrame]:
    """A table headed variable, level and target holds a margin for each variable. Groups' columns may come before."""
    if len(table.columns) < 3 or str(table.columns[-3]).casefold() not in ("variable", "margin"):
        return [table]

    *by, variable, level, value = table.columns
    parts = table.groupby(variable, sort=False, dropna=False, observed=True)
    return [own[[*by, level, value]].set_axis([*by, str(name), f"target of {name}"], axis=1) for name, own in parts]
