"""The options of the commands that make tables."""

from argparse import ArgumentParser
from typing import Any

from ipfsurv.cli import options, values
from ipfsurv.cli.options import NAMES, repeated
from ipfsurv.cli.standards import add_standard_options

_ANY_NAMES: dict[str, Any] = NAMES | {"nargs": "*"}
_LAWS = ["gompertz", "makeham", "kannisto", "beard"]


def read(parser: ArgumentParser) -> None:
    parser.add_argument("--columns", **NAMES, metavar="COLUMN", help="read only these")


def tabulate(parser: ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to do the work")
    parser.add_argument("--keep-counts", action="store_true", help="also keep the numbers entered and withdrawn")
    options.add_any_data(parser, models=False)


def rates(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("rates", "--by names all that is kept apart, time included.").add_argument
    add("--per", type=float, metavar="X", help="the exposure that a rate is for, such as 1000")
    add("--level", type=float, default=0.95, metavar="X", help="of confidence intervals (default 0.95)")
    add("--population", metavar="NAME", help="standardise to esp2013, who, us2000, segi, or a file of ages and weights")
    add = parser.add_argument_group("against a standard", "Gives the SMR, or actual to expected.").add_argument
    add_standard_options(add)
    rule = "full credibility is this chance of being within this error (default 0.9,0.05)"
    add("--credibility", type=values.numbers, metavar="CHANCE,ERROR", help=rule)
    options.add_any_data(parser, models=False)


def lifetable(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("graduation").add_argument
    add("--smooth", **_ANY_NAMES, metavar="DIM", help="smooth over age or time, or over the dimensions named")
    add("--law", choices=_LAWS, help="smooth by fitting this law of mortality")
    add("--penalty", type=values.penalty, metavar="X", help="1000, or age=1000,year=100; otherwise it is chosen")
    add("--criterion", choices=["reml", "aic", "bic"], help="how the penalty is chosen (default reml)")
    add("--order", type=int, metavar="N", help="of the differences (default 2)")
    add("--extrapolate", **repeated(values.named_numbers, "DIM=LIMIT"), help="age=120, or age=20:120")
    add("--model", help="use this hazard model's rates, in place of smoothing")
    add_standard_options(add)
    add = parser.add_argument_group("graduation tests", "Of --smooth, --law, --model or --standard.").add_argument
    add("--tests", action="store_const", const=True, help="also test those rates against the deaths")
    add("--bands", type=values.numbers, metavar="BREAKS", help="the same, with actual to expected in these: 40:100:10")
    add("--min-expected", type=float, metavar="N", help="merge cells until each expects this many deaths (default 5)")
    add = parser.add_argument_group("the table").add_argument
    add("--radix", type=float, metavar="X", help="the number alive at the first age (default 100000)")
    add("--start", type=float, metavar="AGE", help="the first age")
    add("--method", choices=["constant", "uniform"], help="constant hazard (the default), or uniform deaths")
    add("--infant", choices=["andreev-kingkade", "coale-demeny"], help="a rule for ax at age 0")
    add("--sex", choices=["female", "male"], help="for that rule, if no dimension gives it")
    add(
        "--ax", **repeated(values.named_numbers, "AGE=YEARS"), help="time lived in that interval by those who die in it"
    )
    add("--open-last", action="store_true", default=None, help="treat the last interval as open")
    add("--follow-up", action="store_true", help="the actuarial estimate d / (n - w/2), with Greenwood's errors")
    add("--level", type=float, default=0.95, metavar="X", help="of confidence intervals (default 0.95)")
    add("--interest", type=float, metavar="RATE", help="also value an annuity and an assurance: 0.04 for 4%%")
    add("--cohort", type=float, metavar="YEAR", help="follow those born in this year across age and year")
    add("--issue-age", type=float, metavar="AGE", help="the select table of those who enter at this age")
    add = parser.add_argument_group("closing the table").add_argument
    add("--close", choices=_LAWS, help="take the oldest ages from this law, on to 110 and over")
    add("--fit-from", type=float, metavar="AGE", help="the first age to which it is fitted (default 80)")
    add("--close-by", type=float, metavar="AGE", help="it is used from this age at the latest (default 95)")
    add("--close-deaths", type=float, metavar="N", help="or from where deaths fall to this many (default 100)")
    add = parser.add_argument_group("a published table", "FILE has rates by --time, in place of deaths.").add_argument
    add("--rate", **NAMES, metavar="COLUMN", help="hazards, or central rates; or a select table's columns, in order")
    add("--q", **NAMES, metavar="COLUMN", help="probabilities of dying, likewise")
    add("--per", type=float, metavar="X", help="their base, such as 1000")
    add("--issue-ages", metavar="COLUMN", help="the ages of a select table whose --time is the duration")
    options.add_any_data(parser, models=False)


def rake(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("margins", nargs="+", metavar="MARGIN", help="a table of targets, by some of the seed's columns")
    add("--rescale", action="store_true", help="adjust margins that disagree to those before them")
    add("--missing", choices=["raise", "free"], help="refuse an empty target (the default), or leave it unconstrained")
    add("--integers", action="store_true", help="round each cell up or down to a whole number")
    add("--seed", type=int, default=0, metavar="N", help="of the random choices in that rounding (default 0)")
    options.add_iteration(add)


def weights(parser: ArgumentParser) -> None:
    add = parser.add_argument
    forms = "counts or shares by some of the file's columns; or several margins, headed variable, level, target"
    add("margins", nargs="+", metavar="MARGIN", help=forms)
    add("--weights", metavar="COLUMN", help="base weights, such as design weights")
    add("--bounds", type=values.numbers, metavar="LOW,HIGH", help="limits on new / old weight: 0.3,3 or 0,5 or 0.2,inf")
    add("--total", type=float, metavar="X", help="of the weights; by default the counts', or else the base weights'")
    add("--rescale", action="store_true", help="adjust margins that disagree to those before them")
    add("--missing", choices=["raise", "drop"], help="refuse a row that lacks a value (the default), or leave it out")
    add("--column", default="weight", metavar="NAME", help="the name of the new column (default weight)")
    options.add_iteration(add)
