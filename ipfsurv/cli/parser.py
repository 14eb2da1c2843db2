"""The commands, and the parser of them all."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from typing import Any, NoReturn

import ipfsurv
from ipfsurv.cli import model_options, options, table_options

_COLLAPSED = "--collapse time=0,30,90,180,360,1620 --collapse match=0-2@0,1,2"
COMMANDS = {
    "read": ("Show how a file is understood, and write it as a clean table.", "kidney --output kidney.csv"),
    "fit": ("Fit a log-linear hazard model.", 'kidney --model "time + match*donor"'),
    "compare": (
        "Test nested hazard models against each other.",
        'kidney --model "time + match + donor" --model "time + match*donor"',
    ),
    "select": ("Search stepwise for a hazard model.", f"kidney --criterion lr {_COLLAPSED}"),
    "tabulate": (
        "Bin records into a cube of deaths and exposure.",
        "leukemia --time weeks --event relapse --breaks 0,10,20,inf --by placebo",
    ),
    "rates": (
        "Give rates: crude, against a standard (SMR, actual to expected), or standardised.",
        "valve --by valve --per 1000",
    ),
    "cox": ("Fit a Cox regression.", "leukemia --time weeks --event relapse --model placebo --ties discrete"),
    "km": (
        "Estimate Kaplan-Meier curves, and compare groups.",
        "leukemia --time weeks --event relapse --by placebo --times 5,10,20 --horizon 20",
    ),
    "lifetable": ("Make a life table, crude, fitted, smoothed or published.", "kidney --by donor --smooth time"),
    "rake": (
        "Scale a table to given margins. For a file of respondents, see ipfsurv weights.",
        "survey survey_by_age survey_by_region",
    ),
    "weights": (
        "Rake survey weights, and add them to a file of respondents.",
        "survey survey_by_age survey_by_region --weights people -o weighted.csv",
    ),
}
_INPUTS = {"rake": "SEED MARGIN...", "weights": "FILE MARGIN...", "read": "FILE", "cox": "FILE", "km": "FILE"}
_RAKED = {"rake": "the table to scale", "weights": "a row for each respondent; -o writes it again, with the weights"}
_OWN_OPTIONS = {
    "read": table_options.read,
    "fit": model_options.fit,
    "compare": model_options.compare,
    "select": model_options.select,
    "tabulate": table_options.tabulate,
    "rates": table_options.rates,
    "cox": model_options.cox,
    "km": model_options.km,
    "lifetable": table_options.lifetable,
    "rake": table_options.rake,
    "weights": table_options.weights,
}
_CODES = "exit codes:\n  0 done; 2 bad input; 3 the fit did not converge; 130 interrupted"
_FILE = "a table in any common format, a stored cube, or a bundled data set: kidney, leukemia, valve"


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ipfsurv: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> ArgumentParser:
    layout: dict[str, Any] = {"formatter_class": RawDescriptionHelpFormatter, "allow_abbrev": False}
    example = f"example:\n  ipfsurv fit {COMMANDS['fit'][1]}\n\n{_CODES}"
    parser = _Parser(
        "ipfsurv", description="Survival data as a table of deaths and exposure.", epilog=example, **layout
    )
    parser.add_argument("--version", action="version", version=f"ipfsurv {ipfsurv.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, arguments) in COMMANDS.items():
        inputs = _INPUTS.get(name, "FILE [EXPOSURES]")
        description = f"{purpose}\n\nexample:\n  ipfsurv {name} {arguments}"
        command = commands.add_parser(
            name,
            help=purpose,
            usage=f"ipfsurv {name} {inputs} [options]",
            description=description,
            epilog=_CODES,
            **layout,
        )
        command.set_defaults(parser=command)
        command.add_argument("file", metavar=inputs.split()[0], help=_RAKED.get(name, _FILE))
        _OWN_OPTIONS[name](command)
        options.add_output(command, report=name not in ("read", "tabulate"), cube=name == "tabulate")
        if name == "rake":
            options.add_reading(command, value="the column of numbers; by default each file's last")
        elif name == "weights":
            options.add_reading(command, value="the column of targets; by default each margin's last")
        else:
            options.add_reading(command)
    return parser
