"""`write_report`: one HTML file that needs no network."""

import base64
import io
import shlex
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias
from warnings import catch_warnings, filterwarnings

import matplotlib
import pandas as pd
import xarray as xr
from jinja2 import Environment, StrictUndefined
from matplotlib.axes import Axes

import ipfsurv
from ipfsurv.arguments import public
from ipfsurv.errors import DataError, IpfsurvError, printable, silenced
from ipfsurv.io.options import as_names
from ipfsurv.io.write import atomically
from ipfsurv.report.sections import Section, sections
from ipfsurv.report.style import without_pyplot
from ipfsurv.results.summary import Result, Summary, table_html
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.types import FilePath, Labels

Reportable: TypeAlias = Result | Summary | xr.Dataset | pd.DataFrame

_MOST_ROWS = 200
"""Of a table in the page; the rest are counted."""
_PICTURES: Any = {"svg.fonttype": "none", "svg.hashsalt": "ipfsurv", "text.usetex": False}
_one_at_a_time = threading.Lock()
"""matplotlib has settings only for the whole process, so reports take turns to change and restore them."""


@public
def write_report(
    results: Reportable | Sequence[Reportable],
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
    results : result or list
        Fits, smoothings, life tables, cubes or DataFrames.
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
    given = results if isinstance(results, list | tuple) else [results]
    if not given:
        raise DataError("There are no results to report.")
    with atomically(path) as draft, _one_at_a_time, silenced():
        chosen = [section for result in given for section in sections(result, reference=reference, level=level)]
        draft.write_text(_page(chosen, title, command, as_names(warnings)), "utf-8", errors="replace")


def _page(chosen: Sequence[Section], title: str | None, command: str | None, warnings: Sequence[str]) -> str:
    parts = []
    for section in chosen:
        tables = [
            {"caption": caption, "table": table_html(t, _MOST_ROWS)} for caption, t in section.summary.tables.items()
        ]
        exhibits = [{"caption": caption} | _exhibit(make) for caption, make in section.exhibits.items()]
        parts.append({"summary": section.summary, "exhibits": tables + exhibits})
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


def _exhibit(make: Callable[[], pd.DataFrame | Axes]) -> dict[str, str]:
    """A table, a picture, or the reason why there is neither."""
    try:
        with without_pyplot(), matplotlib.rc_context(_PICTURES):
            made = make()
            if isinstance(made, pd.DataFrame):
                return {"table": table_html(made, _MOST_ROWS)}
            return {"picture": base64.b64encode(_as_svg(made)).decode()}
    except IpfsurvError as error:
        return {"reason": str(error)}


def _as_svg(ax: Any) -> bytes:
    picture = io.BytesIO()
    with catch_warnings():
        filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text, with its own fonts
        ax.figure.savefig(picture, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return picture.getvalue()
