"""What a dimension measures and in which unit, as far as a user has declared it or it is evident.

Nothing here is guessed. `evidence.py` weighs names and values where a meaning is needed and is not known.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from ipfsurv.errors import DataError, listing, unknown
from ipfsurv.labels.names import match_name
from ipfsurv.wording import option

KINDS = ("age", "issue age", "calendar", "cohort", "duration", "policy year", "other")
"""An age is attained, and so rises during follow-up. A duration counts from 0, and a policy year from 1."""
IN_YEARS = ("calendar", "cohort", "policy year")
"""Dimensions of these kinds are in years, whatever the unit of exposure."""
COUNT = "count"
"""Declared of the weights, this says that they are numbers of people."""
EXPOSURE = "exposure"
"""Among the units of columns, this name stands for the exposure or the rates, whatever their column is called."""

IN_A_YEAR = {"years": 1.0, "months": 12.0, "weeks": 365.25 / 7, "days": 365.25}
DECIMAL_YEARS = "decimal years"

_ATTRIBUTES = {"kind": "meaning", "unit": "unit", "time_unit": "time_unit", "since": "since", "description": "measures"}


def converted(times: Any, old: str, new: str) -> Any:
    """Put times into another unit. The last digits are dropped, so that whole numbers come back whole."""
    if old == new:
        return times
    return np.round(np.asarray(times, float) * IN_A_YEAR[new] / IN_A_YEAR[old], 10)


def unit_factor(old: str, new: str) -> float:
    """Return the factor by which times in the old unit are multiplied, and rates divided, to be in the new one."""
    return IN_A_YEAR[new] / IN_A_YEAR[old]


@dataclass(frozen=True)
class Meaning:
    """This travels with a dimension, in the attributes of its coordinate. A field is None where nothing is known."""

    kind: str | None = None
    """This is one of `KINDS`."""
    unit: str | None = None
    """This is the unit of the dimension's own numbers."""
    time_unit: str | None = None
    """This is the unit of its table's exposure, or that which its rates are per. Every dimension of the table has it,
    since xarray keeps the attributes of coordinates where it may drop those of the values."""
    since: str | None = None
    """For a clock that counts from an event, this names that event's column."""
    description: str | None = None
    """For a clock or a state, this says what it shows, such as "years since born". Code only prints it."""
    is_fixed: bool = False
    """This is true of a column, such as age at entry, that could be times but that each record keeps throughout."""

    @classmethod
    def of(cls, attributes: Mapping[Any, Any]) -> "Meaning":
        """Read the attributes of a coordinate. Those of the same names that a user put there are passed over."""
        texts = {name: attributes.get(key) for name, key in _ATTRIBUTES.items()}
        found: dict[str, Any] = {name: text for name, text in texts.items() if isinstance(text, str)}
        for name, valid in (("kind", KINDS), ("unit", IN_A_YEAR), ("time_unit", IN_A_YEAR)):
            if found.get(name) not in valid:
                found.pop(name, None)

        meaning = cls(**found, is_fixed=np.array_equal(attributes.get("fixed", 0), 1))
        return meaning if meaning.unit or meaning.since else _from_description(meaning)

    def attributes(self) -> dict[str, Any]:
        texts = {key: getattr(self, name) for name, key in _ATTRIBUTES.items()}
        known: dict[str, Any] = {key: text for key, text in texts.items() if text is not None}
        return known | ({"fixed": 1} if self.is_fixed else {})

    def joined(self, other: "Meaning", name: str) -> "Meaning":
        """Return all that two cubes know of one dimension, or refuse if they disagree."""
        for part, noun in (("kind", "meanings"), ("unit", "units"), ("time_unit", "units of exposure")):
            ours, theirs = getattr(self, part), getattr(other, part)
            if ours and theirs and ours != theirs:
                raise DataError(
                    f"The cubes have different {noun} for {name!r}, {ours!r} and {theirs!r}, so they do not add. Make "
                    "them alike."
                )
        return Meaning(**{each.name: getattr(self, each.name) or getattr(other, each.name) for each in fields(self)})


def _from_description(meaning: Meaning) -> Meaning:
    """A stored cube may have its dated clocks in words alone. This is the one place where those words are read."""
    text = (meaning.description or "").removesuffix(", to the nearest whole number")
    in_years = replace(meaning, unit="years", time_unit=meaning.time_unit or "years")
    if text == "the calendar year":
        return replace(in_years, kind=meaning.kind or "calendar")
    if found := re.fullmatch("years since (.*)", text):
        return replace(in_years, since=found[1])
    return in_years if ", advancing on the anniversaries of " in text else meaning


def time_unit_of(table: xr.Dataset | xr.DataArray) -> str | None:
    """Return the unit of a cube's exposure, or that which some rates are per, if it is known."""
    holders = [*table.coords.values(), table.get("exposure", table) if isinstance(table, xr.Dataset) else table]
    return first_known(Meaning.of(holder.attrs).time_unit for holder in holders)


def first_known(values: Iterable[str | None]) -> str | None:
    return next((value for value in values if value is not None), None)


@dataclass(frozen=True)
class Declared:
    """These are the arguments `meanings` and `unit` of one call, checked."""

    kinds: Mapping[str, str] = field(default_factory=dict)
    unit: str | None = None
    """This is the unit of everything that has none in `units`."""
    units: Mapping[str, str] = field(default_factory=dict)
    decimal_years: bool = False
    """This says that the entries and exits of records are dates, such as 2000.5."""

    @classmethod
    def of(cls, meanings: Any, unit: Any, *, records: bool = False) -> "Declared":
        meanings = {} if meanings is None else meanings
        if not isinstance(meanings, Mapping):
            example = option("meanings", {"alder": "age"})
            raise DataError(f"Give each meaning with its name, like {example}, and not as {meanings!r}.")
        for kind in meanings.values():
            _check("meanings", "meaning", kind, (*KINDS, COUNT))

        if isinstance(unit, Mapping):
            for each in unit.values():
                if each == DECIMAL_YEARS:
                    raise DataError(f"Decimal years are for all the dates at once: give just {option('unit', each)}.")
                _check("unit", "unit", each, IN_A_YEAR)
            return cls(dict(meanings), units=dict(unit))
        if unit is not None:
            _check("unit", "unit", unit, (*IN_A_YEAR, DECIMAL_YEARS))

        # In a table that is already grouped, nothing is subtracted, so decimal years are just years.
        if unit == DECIMAL_YEARS:
            return cls(dict(meanings), "years", decimal_years=records)
        return cls(dict(meanings), unit)

    def __bool__(self) -> bool:
        return bool(self.kinds or self.unit or self.units)

    def check_names(self, available: Collection[Any]) -> None:
        """Refuse a declaration for a name that the data do not have."""
        available = list(dict.fromkeys(available))
        with_units = [name for name in self.units if name != EXPOSURE]
        for argument, names in (("meanings", list(self.kinds)), ("unit", with_units)):
            for name in names:
                if match_name(name, available) is None:
                    raise DataError(f"In {option(argument)}: {unknown('column or dimension', name, available)}")

    def kind_of(self, *names: str | None) -> str | None:
        """Return the meaning that was declared for the first of these names that has one."""
        return _by_name(self.kinds, names)

    def own_unit_of(self, *names: str | None) -> str | None:
        """Return the unit that was declared for one of these names in particular."""
        return _by_name(self.units, names)

    def unit_of(self, *names: str | None) -> str | None:
        return self.own_unit_of(*names) or self.unit

    def time_unit(self, *columns: str | None) -> str | None:
        """Return the unit of the exposure or the rates, which are in these columns. No other column's will do."""
        unit = self.unit_of(*columns, EXPOSURE)
        if unit is None and self.units:
            self.refuse_lack_of(next(filter(None, columns), EXPOSURE))
        return unit

    def refuse_lack_of(self, name: str) -> NoReturn:
        example = option("unit", {**self.units, name: "years"})
        raise DataError(f"In {option('unit')}, give the unit of {name!r} too, like {example}.")


def _by_name(declared: Mapping[str, str], names: Iterable[str | None]) -> str | None:
    keys = (match_name(name, declared) for name in names if name is not None and declared)
    return next((declared[key] for key in keys if key is not None), None)


def _check(argument: str, noun: str, value: Any, valid: Collection[str]) -> None:
    if not isinstance(value, str) or value not in valid:
        raise DataError(f"In {option(argument)}: There is no {noun} {value!r}. Choose from: {listing(valid)}.")
