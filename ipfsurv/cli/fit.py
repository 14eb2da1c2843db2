"""ipfsurv fit"""

from argparse import Namespace

from ipfsurv.cli.model_inputs import hazard_input
from ipfsurv.cli.output import Outcome
from ipfsurv.cli.regression import outcome_of
from ipfsurv.formula.parsing import variables_of
from ipfsurv.hazard.fitting import fit


def run(args: Namespace) -> Outcome:
    data, options = hazard_input(args, variables_of(args.model))
    result, extras = fit(data, args.model, **options), {}
    if args.u_terms:
        extras["u_terms"] = ("u-terms", result.u_terms.to_frame())
    if args.drop_terms:
        from ipfsurv.selection.stepwise import drop_terms

        extras["drop_terms"] = ("Dropping each term", drop_terms(result))
    return outcome_of(result, args, extras)
