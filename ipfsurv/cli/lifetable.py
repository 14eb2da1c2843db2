"""ipfsurv lifetable"""

from argparse import Namespace
from typing import Any

import pandas as pd
import xarray as xr

from ipfsurv.actuarial.follow_up import follow_up_table
from ipfsurv.actuarial.life_table_summary import life_table_summary
from ipfsurv.actuarial.life_tables import life_table
from ipfsurv.actuarial.smoothing import smooth
from ipfsurv.cli import inputs
from ipfsurv.cli.output import Outcome
from ipfsurv.cube.ledger import ledger
from ipfsurv.cube.schema import long_table
from ipfsurv.formula.parsing import variables_of
from ipfsurv.hazard.fitting import fit

_OF_THE_TABLE = ["radix", "start", "method", "infant", "sex", "open_last"]


def _rates(cube: xr.Dataset, args: Namespace) -> Any:
    """The cube itself, or its fit, or its smoothing."""
    if args.smooth is not None:
        inputs.refuse_unused(args, ["model"], "--smooth takes its place")
        limits = {name: tuple(edges) if len(edges) > 1 else edges[0] for name, edges in args.extrapolate}
        options = inputs.given(args, "penalty", "criterion", "order")
        return smooth(
            cube, args.smooth or None, extrapolate=limits or None, standard=inputs.standard_of(args), **options
        )
    inputs.refuse_unused(args, ["penalty", "criterion", "order", "extrapolate"], "add --smooth")
    if args.model:
        return fit(cube, args.model, standard=inputs.standard_of(args))
    inputs.refuse_unused(args, ["standard"], "add --smooth or --model")
    return cube


def run(args: Namespace) -> Outcome:
    variables = variables_of(args.model)
    smoothed_over = [] if inputs.is_hmd_pair(args) else args.smooth or []
    extra = smoothed_over[1:] if smoothed_over and args.time in (None, smoothed_over[0]) else smoothed_over
    cube = inputs.load_cube(args, [*variables, *extra], keep_counts=args.follow_up)
    source = _rates(cube, args)
    if args.follow_up:
        inputs.refuse_unused(args, _OF_THE_TABLE, "--follow-up gives the actuarial estimate")
        table = follow_up_table(source, level=args.level)
    else:
        options = inputs.given(args, *_OF_THE_TABLE, "level")
        table = life_table(source, time=args.time if args.time in cube.dims else None, **options)
    fitted = [] if source is cube else [source]

    def tables() -> dict[str, pd.DataFrame]:
        smoothed = {"smoothed": long_table(source.to_dataset(level=args.level))} if args.smooth is not None else {}
        return {"life_table": long_table(table)} | smoothed | {"ledger": source.ledger if fitted else ledger(cube)}

    def fields() -> dict[str, Any]:
        smoothing = {"smoothing": source.summary().tables["Fit"]} if args.smooth is not None else {}
        return {"converged": converged, "partial": bool(table.attrs.get("partial"))} | smoothing | tables()

    converged = all(result.converged for result in fitted)
    return Outcome(
        lambda: [*(r.summary() for r in fitted), life_table_summary(table)], fields, tables, [source, table], converged
    )
