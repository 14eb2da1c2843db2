"""ipfsurv select"""

from argparse import Namespace
from dataclasses import replace

from ipfsurv.cli.commands.regression import outcome_of
from ipfsurv.cli.inputs.models import hazard_input
from ipfsurv.cli.options import given
from ipfsurv.cli.output import Outcome
from ipfsurv.selection.stepwise import select


def run(args: Namespace) -> Outcome:
    data, options = hazard_input(args, args.model)
    found = select(data, args.model, **given(args, "keep", "start", "direction", "criterion", "alpha"), **options)
    chosen = outcome_of(found.fit, args, {}, path=found.path)
    return replace(
        chosen,
        summaries=lambda: [found.summary(), *chosen.summaries()],
        tables=lambda: {"path": found.path, **chosen.tables()},
        reported=[found],
    )
