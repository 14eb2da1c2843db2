"""The library's messages in the command's words: `missing='raise'` becomes `--missing raise`."""

import re
from argparse import Action, ArgumentParser
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ipfsurv.cli.advice import ADVICE
from ipfsurv.errors import DataError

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
