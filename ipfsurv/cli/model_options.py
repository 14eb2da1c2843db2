"""The options of the commands that fit models or estimate curves."""

from argparse import ArgumentParser
from typing import Any

from ipfsurv.cli import options, values
from ipfsurv.cli.options import NAMES, repeated


def _hazard_options(parser: ArgumentParser) -> None:
    options.add_any_data(parser)
    options.add_hazard_model(parser)
    options.add_estimates(parser)


def _answers(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("answers", "Repeat --at, --ratio and --against for each covariate.").add_argument
    covariates = repeated(values.pair, "NAME=VALUES")
    switch: dict[str, Any] = {"action": "store_true", "default": None}
    add("--at", **covariates, help="covariates for predictions and curves: sex=F,M or age=40:80:5")
    add("--predict", **switch, help="also give the linear predictor at those")
    add("--times", type=values.numbers, metavar="VALUES", help="also give curves at these: 1,2,5 or 0:60:12")
    add("--horizon", type=float, metavar="TIME", help="also give means restricted to this time")
    add("--quantiles", type=values.numbers, metavar="SHARES", help="also give the times by which these have died: 0.5")
    add("--average-over", metavar="FILE", help="records of people, over whom curves and means are averaged")
    add("--average-weights", metavar="COLUMN", help="how many people each of those rows stands for")
    add("--extrapolate", **switch, help="let curves go on past the end of follow-up")
    add("--ratio", **covariates, help="also give hazard ratios of these covariates")
    add("--against", **covariates, help="the covariates of their denominator")
    add("--within", **NAMES, metavar="FACTOR", help="give the ratios in each level of these")
    add("--covariance", **switch, help="also give the covariance of the coefficients")
    add("--exact", **switch, help="a clock's numbers are points in time, even at the starts of intervals")


def fit(parser: ArgumentParser) -> None:
    parser.add_argument("--model", required=True, help='a formula, such as "time + match*donor"')
    parser.add_argument("--u-terms", action="store_true", help="also give the u-terms")
    parser.add_argument("--drop-terms", action="store_true", help="also test each term that could be dropped")
    parser.add_argument("--profile", action="store_true", help="also give profile-likelihood intervals")
    add = parser.add_argument
    add("--residuals", metavar="KIND", help="also give each cell's residual of this kind, such as adjusted")
    add("--residuals-per", choices=["cell", "record"], help="by default cells, where the fit has them")
    add("--incidence", action="store_true", help="with --cause, also give cumulative incidence at --times")
    add("--bootstrap", type=int, nargs="?", const=999, metavar="N", help="also test the fit on N simulated tables")
    add("--seed", type=int, default=0, metavar="N", help="of those simulations (default 0)")
    _hazard_options(parser)
    _answers(parser)


def compare(parser: ArgumentParser) -> None:
    parser.add_argument("--model", required=True, action="extend", nargs="+", help="a formula; give two or more")
    parser.add_argument("--no-test", action="store_true", help="allow models that are not nested, and test nothing")
    _hazard_options(parser)


def select(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", help="the largest model to consider; for a table, by default every interaction")
    add("--keep", metavar="MODEL", help="terms that are forced in")
    add("--start", metavar="MODEL", help="the model to begin with")
    add(
        "--direction",
        choices=["backward", "forward", "both"],
        default="backward",
        help="of the steps (default backward)",
    )
    add("--criterion", choices=["aic", "bic", "lr"], default="aic", help="what decides a step (default aic)")
    add("--alpha", type=float, default=0.05, metavar="X", help="the level of likelihood-ratio tests (default 0.05)")
    _hazard_options(parser)


def cox(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", required=True, help='a formula, such as "age + sex" or "x + x:log(days)"')
    add("--ties", default="efron", metavar="METHOD", help="efron (default), breslow, discrete, marginal; or all")
    add("--risk", choices=["exponential", "linear"], default="exponential", help="exp(xb), the default, or 1 + xb")
    add("--strata", **NAMES, metavar="COLUMN", default=[], help="groups with baselines of their own")
    add("--origin", metavar="COLUMN", help="when the clock reads 0, such as birth; with dates, by default the entry")
    add("--clock", metavar="NAME", help="a name for time in the model and the results, such as age")
    add("--window", type=values.window, metavar="START,END", help="the study's dates, year first")
    add("--start", type=values.numbers, metavar="VALUES", help="starting coefficients; see also --max-iterations 0")
    add("--profile", action="store_true", help="also give profile-likelihood intervals")
    add("--ph-test", action="store_true", help="also test proportional hazards")
    add("--ph-transform", choices=["km", "rank", "identity", "log"], help="of time, in that test (default km)")
    add("--convexity-test", action="store_true", help="also give Arjas and Venzon's test")
    add("--lowest", type=int, metavar="N", help="how many of the lowest risks that test takes (default a quarter)")
    add("--highest", type=int, metavar="N", help="and how many of the highest")
    add("--residuals", metavar="KIND", help="also give residuals of this kind, such as martingale or schoenfeld")
    add("--trace", action="store_true", help="also show each iteration")
    options.add_iteration(add)
    options.add_time(parser)
    options.add_records(parser)
    options.add_estimates(parser)
    _answers(parser)


def km(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--by", **NAMES, metavar="COLUMN", default=[], help="groups, each with a curve of its own")
    add("--times", type=values.numbers, metavar="VALUES", help="give the curves at these: 1,2,5 or 0:60:12")
    add("--quantiles", type=values.numbers, metavar="SHARES", help="also give the times by which these have died")
    add("--horizon", type=float, metavar="TIME", help="also give means restricted to this time, and their differences")
    add("--rho", type=float, metavar="X", help="weight the log-rank test by survival to this power (default 0)")
    add("--strata", **NAMES, metavar="COLUMN", default=[], help="test within the levels of these")
    add("--cause", metavar="COLUMN", help="the cause of death, for cumulative incidence")
    add("--cluster", metavar="COLUMN", help="groups of related rows, for robust errors")
    add("--mean-events", action="store_true", help="also give the mean number of recurrent events; needs --cluster")
    add("--origin", metavar="COLUMN", help="when the clock reads 0, such as birth; with dates, by default the entry")
    add("--clock", metavar="NAME", help="a name for time in the results, such as age")
    add("--window", type=values.window, metavar="START,END", help="the study's dates, year first")
    options.add_time(parser)
    options.add_records(parser, models=False, states=False)
    options.add_estimates(parser)
