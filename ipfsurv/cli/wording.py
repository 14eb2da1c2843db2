"""The library's messages in the command's words: `missing='raise'` becomes `--missing raise`."""

import re
from argparse import Action, ArgumentParser
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ipfsurv.errors import DataError

_REREAD = "See how it is read with ipfsurv read; --date-format and --na may help."

ADVICE = {
    # Making and reshaping a cube
    r"Convert it with pandas\.to_datetime, or read the file with read_table\.": _REREAD,
    r"convert it with pandas\.to_datetime, or read the file with read_table\.": "give their --date-format.",
    r"Build the cube with from_life_table, or with tabulate\(.*?\)": "Give --entered, or use tabulate --keep-counts",
    r"Build one with tabulate, from_counts or from_life_table": "Make one with ipfsurv tabulate",
    r"Make a cube with from_counts": "Leave out --rows",
    r"from counts or raw rows, use from_counts": "give --counts or --count-rows",
    r"is a stored cube: open it with open_cube": "is a stored cube: write its cells with ipfsurv tabulate -o cells.csv",
    r"Read a table with read_table": "See a table with ipfsurv read",
    r"cube\.sel\(.*?=slice\(\.\.\.\)\)|cube\.sel\b": "--where",
    r"Use cube\.sortby\(.*?\)": "Sort the table by it",
    r"Merge them with a dict: \{'new': \[old, old\]\}": "Merge them with --collapse NAME=NEW@OLD,OLD",
    r"(?<=with )collapse\b": "--collapse",
    r"fill the gap with smooth": "fill the gap with --smooth",
    r"Pass level=None, or collapse": "Merge intervals with --collapse",
    r"(?<=Leave out the amounts): cube\[\[.*?\]\]": " (--amounts)",
    r"give them to tabulate or fit as": "give them as",
    r"a list such as \[0, 1, 5, inf\]": "a list such as 0,1,5,inf",
    r"a start \(or None\) and a later end, like .*": "START,END in order, like 0,10 or 2015-01-01,2020-01-01.",
    r"it takes no scales, states or window": "it takes no --scale, --state or --window",
    r"no entry, scales, states, cause, window or 'deaths'": (
        "no --entry, --scale, --state, --cause, --window or --breaks deaths"
    ),
    # Standards
    r", keep only them in the standard, with standard\.sel\(.*?\.values\)": ", keep only them in the standard's file",
    r"from_rates\(nearest=True\) \(--standard-nearest\)": "--standard-nearest",
    r"from_rates\(issue_age=\)": "--standard-issue-age",
    r"use from_rates with per=1000": "give --standard-per 1000",
    r"Convert it with from_rates\(table, q=, time=, end=\)": "Name its column with --standard-q",
    r"say so with \.rename\('hazard'\)": "name their column with --standard-rate",
    r"remove the mark with \.drop_attrs\(deep=False\)": "write it as a table, and give that",
    r"(?<=credibility must be a chance and a relative error, such as )\(0\.9, 0\.05\)": "0.9,0.05",
    # Life tables
    r"smooth\(law=, extrapolate=\)": "--law and --extrapolate",
    r"Give one each, or a dict by age": "Give each as --ax AGE=YEARS",
    r"The coordinate `exact_age`": "The column exact_age",
    # Fits
    r"Use fit\.cells\(\) for this model": "Write the cells with -o FILE.xlsx for this model",
    r"Leave out those in fit\.aliased": "Leave out those that --json lists as aliased",
    r"fit\(cube, model, time=\.\.\.\)": "--time",
    r"coefficients\(reference=\)": "--reference",
    r"ask for coefficients\(\) to see them": "write them with -o FILE.csv",
    r"Use coefficients\(\), loglik, compare\(\), residuals\('martingale'\) and curves\(at=\.\.\.\)": (
        "Use the coefficients, ipfsurv compare, --residuals martingale and --times"
    ),
    r"\bcoefficients\(\)": "the coefficients",
    r"bootstrap_test\(\) \(--bootstrap\)": "--bootstrap",
    r"survival\(times, at=\.\.\.\)": "--times and --at",
    r"weights= names a column of average_over=": "--average-weights names a column of --average-over",
    r"Make a factor with many levels strata=, or use fit": "Give a factor with many levels as --strata, or use fit",
    r"Give kaplan_meier their column": "Give their column",
    r"Call kaplan_meier again": "Run it again",
    r"the log-rank test is left to log_rank": "the log-rank test is given only with --rho 0",
    r"read mean_events, and not survival": "read --mean-events, and not survival",
    # Raking and reports
    r"or use rake_weights": "or use ipfsurv weights",
    r"`forced_zeros` lists them": "--json lists them",
    r"Draw it with plot_survival\(.*?\)\), or fit": "Fit",
    r", or plot_schoenfeld": "",
    r" (Choose a margin with over=|Use plot_\w+)\.": "",
}
"""The command's words for advice that only Python could follow: by regular expression, in the order they are tried."""


ALIASES = {
    "scales": "scale",
    "bands": "band",
    "states": "state",
    "na_values": "na",
    "over": "smooth",
    "transform": "ph_transform",
}
"""The arguments whose flags have other names."""
_ADVISED_WITH_VALUES = (
    *("amounts", "breaks", "by", "cause", "clock", "end", "event_values", "extrapolate", "highest", "initial"),
    *("issue_age", "lowest", "issue_ages", "per", "rho", "standard_issue_age", "standard_per", "ties", "time"),
)
"""Besides those with choices. Any other name with a value is taken for a user's column, as in value=3."""

_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_VALUE = rf"{_QUOTED}|True|False|\[[^\]]*\]|\((?!--)[^()]*\)|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?![\w:-])"
_FLAGS_IN_BRACKETS = r" \(--[a-z-]+(?: [\w.-]+)*\)"
_OPTION = rf"(?<![\w./\\-])(?P<name>[a-z_]+)=(?:(?P<value>{_VALUE})|(?=[\s.,;:)]|$))(?P<hint>{_FLAGS_IN_BRACKETS})?"
_BARE = r"(?<![\w./\\-])(?P<bare>[a-z]+(?:_[a-z]+)+|^[a-z]+(?= must ))(?![\w/\\=-]|\.\w)"
"""An option without its sign: one with an underscore, or the subject of "level must be"."""
_CELL = rf"\((?:[^(),=]+=(?:{_QUOTED}|[^\s(),='][^(),=]*)(?:, |(?=\))))+\)"
"""Such as (time=30, sex='F')."""
_BEFORE_A_CELL = r"(?:\b(?:at|for|in)|:|=\S+,) $"
"""Where a cell is named without brackets, as in "no target for time=30"."""
_FLAG_AND_PAIR = r"--[a-z-]+ [^\s=]+=[^\s.,]+"


class Wording:
    """For one command line. What is in quotes, or was typed on that line, is the user's own text and stays."""

    def __init__(self, parser: ArgumentParser, typed: Sequence[str] = ()) -> None:
        self._actions = [action for action in parser._actions if action.option_strings]  # noqa: SLF001 (no other way)
        texts = [text for text in typed if not text.startswith("-")]
        self._own_words = {word for text in texts for word in re.findall(r"\w+", text)}
        like_python = sorted((text for text in texts if re.search(r"\w[=(]|\w \w", text)), key=len, reverse=True)
        kept = "|".join([_QUOTED, _CELL, _FLAG_AND_PAIR, *map(re.escape, like_python)])
        advice = "|".join(ADVICE)
        self._pattern = re.compile(rf"(?P<kept>{kept})|(?P<advice>{advice})|{_OPTION}|{_BARE}")

    def __call__(self, message: str) -> str:
        return _without_repeats(self._pattern.sub(self._reworded, message))

    def _reworded(self, found: re.Match[str]) -> str:
        if found["advice"]:
            matches = ((re.compile(old).match(found.string, found.start()), new) for old, new in ADVICE.items())
            return next(new for match, new in matches if match)
        if found["value"] and not found["hint"] and re.search(_BEFORE_A_CELL, found.string[: found.start()]):
            return found[0]
        if found["name"]:
            return self._option(found["name"], found["value"], found["hint"]) or found[0]
        if found["bare"] and found["bare"] not in self._own_words and (actions := self._flags(found["bare"])):
            return _flag(actions[0])
        return found[0]

    def _flags(self, name: str) -> list[Action]:
        return [action for action in self._actions if action.dest == ALIASES.get(name, name)]

    def _option(self, name: str, value: str | None, hint: str | None) -> str | None:
        """None if it is no option, but a cell such as age=40."""
        actions, text = self._flags(name), _as_typed(value or "")
        if not actions:
            return hint.strip(" ()") if hint else None if value else f"--{ALIASES.get(name, name).replace('_', '-')}"
        if value in ("True", "False"):
            return _flag(next((action for action in actions if str(action.const) == value), actions[0]))
        if value and not (hint or name in _ADVISED_WITH_VALUES or text in (actions[0].choices or ())):
            return None
        return f"{_flag(actions[0])} {text}".strip()


def _flag(action: Action) -> str:
    return next(flag for flag in action.option_strings if flag.startswith("--"))


def _as_typed(value: str) -> str:
    """A Python value as a shell takes it: a list with commas, and quotes only where they are needed."""
    items = re.findall(rf"{_QUOTED}|[^,\s]+", value[1:-1]) if value.startswith(("[", "(")) else [value]
    return ",".join(item[1:-1] if re.fullmatch(r"'[\w.,%/][\w.,%/-]*'", item) else item for item in items)


def _without_repeats(message: str) -> str:
    """Without the flags in brackets that their sentence has just named."""

    def unless_named(found: re.Match[str]) -> str:
        sentence = message[: found.start()].rpartition(". ")[2]
        flags = re.findall(r"--[a-z-]+", found["hint"] or "")
        return "" if flags and set(flags) <= set(re.findall(r"--[a-z-]+", sentence)) else found[0]

    return re.sub(rf"{_QUOTED}|(?P<hint>{_FLAGS_IN_BRACKETS})", unless_named, message)


@contextmanager
def arguments_called(**names: str) -> Iterator[None]:
    """For a call whose arguments have flags of other names, as `q` is --standard-q where a standard is read."""
    try:
        yield
    except DataError as error:
        pattern = rf"{_QUOTED}|(?<![\w./-])(?P<name>{'|'.join(names)})="
        message = re.sub(pattern, lambda found: f"{names[found['name']]}=" if found["name"] else found[0], str(error))
        raise DataError(message) from error
