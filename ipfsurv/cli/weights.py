"""ipfsurv weights"""

from argparse import Namespace
from dataclasses import replace

import pandas as pd

from ipfsurv.cli.added_column import check_name_is_free, write_with_column
from ipfsurv.cli.files import is_bundled, read_frame
from ipfsurv.cli.flags import given
from ipfsurv.cli.output import Outcome
from ipfsurv.errors import DataError, reworded, silenced
from ipfsurv.io import columns
from ipfsurv.io.files import as_path, existing
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.read import read_whole
from ipfsurv.io.write import write_tables
from ipfsurv.labels.names import find_name, match_name
from ipfsurv.raking.weights import rake_weights

_OF_THE_FILE = ("sheet", "encoding", "separator", "header_row", "last_row", "names", "decimal", "day_first")
_FIELDS = ("status", "converged", "iterations", "design_effect", "effective_sample_size", "at_bounds", "margins")


def run(args: Namespace) -> Outcome:
    if args.wide:
        raise DataError("--wide does not apply: each row of the file is one respondent.")
    options = ReadOptions(**given(args, *_OF_THE_FILE, "date_format", "text"), na_values=args.na, keep_totals=True)
    margins = [margin for name in args.margins for margin in _split(_read_targets(name, args))]
    wanted = [name for margin in margins for name in margin.columns[:-1]] + ([args.weights] if args.weights else [])
    bundled = is_bundled(args.file)
    rows = read_frame(args.file, args) if bundled else read_whole(args.file, replace(options, columns=wanted))
    chosen = given(args, "weights", "bounds", "total", "missing", "tolerance", "max_iterations")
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
    fields = {name: getattr(weighted, name) for name in _FIELDS} | {"notes": list(map(reworded, weighted.notes))}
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
        table[value] = columns.numbers(percentages) / 100
    return table[[*table.columns.drop(value), value]]


def _split(table: pd.DataFrame) -> list[pd.DataFrame]:
    """A table headed variable, level and target holds a margin for each variable."""
    if len(table.columns) != 3 or str(table.columns[0]).casefold() not in ("variable", "margin"):
        return [table]
    variable, level, value = table.columns
    groups = table.groupby(variable, sort=False, dropna=False, observed=True)
    return [own[[level, value]].set_axis([str(name), f"target of {name}"], axis=1) for name, own in groups]
