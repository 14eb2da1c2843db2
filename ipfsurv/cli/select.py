"""ipfsurv select"""

from argparse import Namespace
from dataclasses import replace

from ipfsurv.cli.flags import given
from ipfsurv.cli.model_inputs import hazard_input
from ipfsurv.cli.output import Outcome
from ipfsurv.cli.regression import outcome_of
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
