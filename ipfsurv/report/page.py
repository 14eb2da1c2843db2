"""`write_report`: one HTML file that needs no network."""

import base64
import io
import shlex
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias
from warnings import catch_warnings, filterwarnings

import matplotlib
import pandas as pd
import xarray as xr
from jinja2 import Environment, StrictUndefined
from matplotlib import pyplot
from matplotlib.axes import Axes

import ipfsurv
from ipfsurv.errors import IpfsurvError, IpfsurvWarning, printable
from ipfsurv.io.write import atomically
from ipfsurv.report.sections import sections
from ipfsurv.results.summary import Result, Summary, table_html
from ipfsurv.types import FilePath, Labels

Reportable: TypeAlias = Result | Summary | xr.Dataset | pd.DataFrame

_MOST_ROWS = 200
"""Of a table in the page; the rest are counted."""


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
    given = results if isinstance(results, list | tuple) else [results]
    parts = []
    for section in (section for result in given for section in sections(result, reference=reference, level=level)):
        tables = [
            {"caption": caption, "table": table_html(t, _MOST_ROWS)} for caption, t in section.summary.tables.items()
        ]
        exhibits = [{"caption": caption} | _exhibit(make) for caption, make in section.exhibits.items()]
        parts.append({"summary": section.summary, "exhibits": tables + exhibits})
    notes = " ".join(note for part in parts for note in part["summary"].notes)  # type: ignore[attr-defined]
    script = Path(sys.argv[0] if sys.argv else "")
    if command is None and script.suffix == ".py" and script.name not in ("__main__.py", "ipykernel_launcher.py"):
        command = shlex.join(["python", script.name, *sys.argv[1:]])
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters["printable"] = printable
    page = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8")).render(
        title=title,
        parts=parts,
        warnings=[warning for warning in dict.fromkeys(map(str, warnings)) if warning not in notes],
        command=command,
        version=ipfsurv.__version__,
    )
    with atomically(path) as draft:
        draft.write_text(page, "utf-8", errors="replace")


def _exhibit(make: Callable[[], pd.DataFrame | Axes]) -> dict[str, str]:
    """A table, a picture, or the reason why there is neither."""
    before = set(pyplot.get_fignums())
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "ipfsurv", "text.usetex": False, "interactive": False}
    try:
        with catch_warnings(), matplotlib.rc_context(settings):
            filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text, with its own fonts
            filterwarnings("ignore", category=IpfsurvWarning)
            made = make()
            if isinstance(made, pd.DataFrame):
                return {"table": table_html(made, _MOST_ROWS)}
            picture = io.BytesIO()
            made.figure.savefig(picture, format="svg", dpi=150, metadata={"Date": None, "Creator": None})  # type: ignore[union-attr]
            return {"picture": base64.b64encode(picture.getvalue()).decode()}
    except IpfsurvError as error:
        return {"reason": str(error)}
    finally:
        for figure in set(pyplot.get_fignums()) - before:
            pyplot.close(figure)
