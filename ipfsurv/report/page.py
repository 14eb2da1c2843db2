"""`write_report`: one HTML file that needs no network."""

import base64
import io
import shlex
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias
from warnings import catch_warnings, filterwarnings

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from jinja2 import Environment, StrictUndefined
from matplotlib.axes import Axes

import ipfsurv
from ipfsurv.arguments import public
from ipfsurv.errors import DataError, IpfsurvError, printable, silenced
from ipfsurv.io.write import atomically
from ipfsurv.labels.names import as_names
from ipfsurv.report.sections import Section, sections
from ipfsurv.report.style import without_pyplot
from ipfsurv.results.summary import Result, Summary, formatted, table_html
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.types import FilePath, Labels

_PAGE = 98
"""The width of the page, in digits."""
_PADDING = 2.3
"""Of a column."""
_WRAPPED = 16
"""Longer text breaks into lines."""
_ROWS_MEASURED = 200


def column_blocks(table: pd.DataFrame) -> list[pd.DataFrame]:
    """As few as fit, of about equal width. Without row labels to join them by, the table stays whole."""
    header, rows, numeric = formatted(table.iloc[:_ROWS_MEASURED])
    lengths = np.array([max(map(len, column)) for column in zip(header, *rows, strict=True)])
    widths = np.where(numeric, lengths, np.minimum(lengths, _WRAPPED)) + _PADDING
    labels, columns = np.split(widths, [len(header) - table.shape[1]])
    room = _PAGE - labels.sum()
    if not len(labels) or columns.sum() <= room or columns.max(initial=0) > room:
        return [table]
    middles = np.cumsum(columns) - columns / 2
    for count in range(2, len(columns)):
        block_of = (count * middles / columns.sum()).astype(int)
        if np.bincount(block_of, columns).max() <= room:
            return [table.iloc[:, block_of == block] for block in np.unique(block_of)]
    return [table.iloc[:, [place]] for place in range(len(columns))]


Reportable: TypeAlias = Result | Summary | xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series

_LONG_TABLE = 30
"""With more rows than this, a table may run over the end of a printed page."""
_PICTURES: Any = {"svg.fonttype": "none", "svg.hashsalt": "ipfsurv", "text.usetex": False}
_one_at_a_time = threading.Lock()
"""matplotlib has settings only for the whole process, so reports take turns to change and restore them."""


@public
def write_report(
    results: Reportable | Sequence[Reportable] | Mapping[str, Reportable],
    path: FilePath,
    *,
    title: str | None = None,
    command: str | None = None,
    warnings: Sequence[str] = (),
    reference: Labels | None = None,
    level: float = 0.95,
) -> None:
    """Write one HTML file, which needs no network, with summaries, plots and the ledger.

    Parameters
    ----------
    results : result, list or dict
        Any results, or slices of them: fits, tests, smoothings, life tables, cubes, and xarray or pandas objects. The
        keys of a dict become headings.
    path : str or path
        The file to write.
    title : str, optional
        The heading of the page.
    command : str, optional
        What reproduces the report. By default, the running script.
    warnings : list, optional
        Any to show beside the results' own notes.
    reference : dict, optional
        The reference level of any factor, as {"donor": "LRD"}. By default, its first level with data.
    level : float, default 0.95
        The coverage of intervals.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> table = ips.load_dataset("valve")
    >>> cube = ips.from_counts(table, deaths="deaths", exposure="exposure", by=["age", "valve"])
    >>> ips.write_report(ips.fit(cube, "age + valve"), "valve.html", title="Heart valves")
    """
    critical_value(level)
    with atomically(path) as draft, _one_at_a_time, silenced():
        if not (chosen := _without_repeats(list(_all_sections(results, reference=reference, level=level)))):
            raise DataError("There are no results to report.")
        draft.write_text(_page(chosen, title, command, as_names(warnings)), "utf-8", errors="replace")


def _all_sections(results: Any, **options: Any) -> Iterator[Section]:
    if isinstance(results, list | tuple):
        for result in results:
            yield from _all_sections(result, **options)
    elif isinstance(results, Mapping) and not isinstance(results, Reportable):
        for heading, result in results.items():
            for place, section in enumerate(_all_sections(result, **options)):
                yield section if place else replace(section, heading=str(heading))
    else:
        yield from sections(results, **options)


def _without_repeats(found: Sequence[Section]) -> list[Section]:
    unasked = {section.summary.title for section in found if section.is_unasked}
    asked = {repr(s.summary) for s in found if s.summary.title in unasked and not s.is_unasked}
    return [section for section in found if not (section.is_unasked and repr(section.summary) in asked)]


def _page(chosen: Sequence[Section], title: str | None, command: str | None, warnings: Sequence[str]) -> str:
    parts = []
    for section in chosen:
        tables = [(caption, table.copy) for caption, table in section.summary.tables.items()]
        makers = [*section.opening.items(), *tables, *section.exhibits.items()]
        exhibits = [{"caption": caption} | _exhibit(make, section.most_rows) for caption, make in makers]
        parts.append({"heading": section.heading, "summary": section.summary, "exhibits": exhibits})
    notes = " ".join(note for section in chosen for note in section.summary.notes)
    script = Path(sys.argv[0] if sys.argv else "")
    if command is None and script.suffix == ".py" and script.name not in ("__main__.py", "ipykernel_launcher.py"):
        command = shlex.join(["python", script.name, *sys.argv[1:]])
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters["printable"] = printable
    return environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8")).render(
        title=title,
        parts=parts,
        warnings=[warning for warning in dict.fromkeys(map(str, warnings)) if warning not in notes],
        command=command,
        version=ipfsurv.__version__,
    )


def _exhibit(make: Callable[[], pd.DataFrame | Axes], most_rows: int) -> dict[str, Any]:
    """A table, a picture, or the reason why there is neither."""
    try:
        with without_pyplot(), matplotlib.rc_context(_PICTURES):
            made = make()
            if isinstance(made, pd.DataFrame):
                blocks = [table_html(block, most_rows) for block in column_blocks(made)]
                return {"blocks": blocks, "is_long": len(made) > _LONG_TABLE}
            return {"picture": base64.b64encode(_as_svg(made)).decode()}
    except IpfsurvError as error:
        return {"reason": str(error)}


def _as_svg(ax: Any) -> bytes:
    picture = io.BytesIO()
    with catch_warnings():
        filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text, with its own fonts
        ax.figure.savefig(
            picture,
            format="svg",
            dpi=150,
            bbox_inches="tight",
            pad_inches=0.15,
            metadata={"Date": None, "Creator": None},
        )
    return picture.getvalue()
