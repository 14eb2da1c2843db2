"""ipfsurv rake"""

from argparse import Namespace
from dataclasses import replace

from ipfsurv.cli.inputs import given, read_array
from ipfsurv.cli.output import Outcome
from ipfsurv.io.options import match_name
from ipfsurv.raking.ipf import ipf


def run(args: Namespace) -> Outcome:
    seed, *margins = (read_array(name, args, args.value, add=True) for name in (args.file, *args.margins))
    margins = [margin.rename({dim: match_name(dim, seed.dims) or dim for dim in margin.dims}) for margin in margins]
    raked = ipf(seed, margins, rescale=args.rescale, **given(args, "tolerance", "max_iterations"))
    tables = {"table": raked.table.to_series().to_frame(), "errors": raked.errors}
    tables |= {"forced_zeros": raked.forced_zeros, "conflicts": raked.conflicts}
    summary = raked.summary()
    summary = replace(summary, tables={**summary.tables, "The fitted table": tables["table"]})
    fields = {"converged": raked.converged, "iterations": raked.iterations, "history": list(raked.history)}
    fields["status"] = raked.status
    return Outcome(lambda: [summary], lambda: fields | tables, lambda: tables, [raked], raked.converged)
