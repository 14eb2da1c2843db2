"""Read R's .rds and .rda files. rdata parses them; only the chosen table is converted, and nothing is evaluated."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, require, warn
from ipfsurv.io.formats.statistical import Count, as_dates, is_wanted, labelled, with_missing_codes
from ipfsurv.io.options import ReadOptions, choose_table
from ipfsurv.wording import either

_VECTORS = ("LGL", "INT", "REAL", "STR")
"""These are R's logical, integer, double and character vectors. Its list is "VEC", and "LIST" is a pairlist."""
_LATIN1, _UTF8 = 1 << 2, 1 << 3
"""A string declares its encoding by these bits."""
_BASE_ENVIRONMENT = 241
_TYPES_IN_FUNCTIONS = (250, 252)
"""These are the codes, in R's files, of the base namespace and of an unbound value."""
_NA_INTEGER64 = np.iinfo(np.int64).min


class _Object:
    """This is one R object, with its attributes. `encoding` is that of strings which declare none."""

    def __init__(self, parsed: Any, encoding: str) -> None:
        self.parsed = parsed.referenced_object or parsed  # R writes an object once, and then refers to it
        self.type: str = self.parsed.info.type.name
        self.encoding = encoding
        listed = self.parsed.attributes
        self.attributes: dict[str, _Object] = {} if listed is None else dict(_Object(listed, encoding).pairs())

    def pairs(self) -> Iterator[tuple[str, "_Object"]]:
        """Give the names and values of a pairlist, the chain in which R keeps attributes and the objects of an .rda."""
        link = self.parsed
        while link.info.type.name == "LIST":
            value, rest = link.value
            if link.tag is not None:
                symbol = link.tag.referenced_object or link.tag
                yield str(self._text(symbol.value)), _Object(value, self.encoding)
            link = rest

    def members(self) -> list[tuple[str, "_Object"]]:
        """Return the names and values of a list. A member without a name has its number."""
        names = self.attribute("names") or [""] * len(self.parsed.value)
        places = enumerate(zip(names, self.parsed.value, strict=True), 1)
        return [(name or str(place), _Object(value, self.encoding)) for place, (name, value) in places]

    def attribute(self, name: str) -> list[Any]:
        """Return the elements of an attribute, or an empty list if it is absent or not a vector."""
        found = self.attributes.get(name)
        return found.values().tolist() if found is not None and found.type in _VECTORS else []

    def values(self) -> pd.Series:
        """Return a vector's elements as they are stored, whatever its class."""
        stored = self.parsed.value
        if self.type == "STR":
            return pd.Series([self._text(text) for text in stored], dtype=object)
        if self.type == "REAL":
            return pd.Series(np.where(np.isnan(stored), np.nan, stored))  # R's NA makes NumPy's arithmetic warn

        # Integers and logicals come with a mask over their NAs.
        values = pd.Series(np.ma.getdata(stored))
        if not np.ma.is_masked(stored):
            return values.astype(np.int64) if self.type == "INT" else values
        return values.astype("boolean" if self.type == "LGL" else float).mask(np.ma.getmaskarray(stored))

    def _text(self, string: Any) -> str | None:
        if string.value is None:
            return None
        if string.info.gp & _UTF8:
            return string.value.decode("utf-8")
        if string.info.gp & _LATIN1:
            return string.value.decode("cp1252")  # as R itself reads latin1
        return string.value.decode(self.encoding)

    @property
    def is_frame(self) -> bool:
        return self.type == "VEC" and "data.frame" in self.attribute("class")

    @property
    def is_array(self) -> bool:
        return self.type in _VECTORS and "dimnames" in self.attributes


def read_r(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read a data frame as it is, and a table or an array with dimnames as a long table."""
    tables = dict(_tables(_parse(path, options), ""))
    if not tables:
        raise DataError(f"{path.name} holds no data frame, and no array with dimnames. In R, save as.data.frame(x).")

    sheet = None if "" in tables else options.sheet  # a file that is itself the table has no names to choose from
    table = tables[choose_table(tables, sheet, path.name)]
    columns = [*_row_names(table), *_columns(table, options)] if table.is_frame else list(_long_columns(table))
    if "ratetable" in table.attribute("class"):
        units = either("from_rates(unit={'value': 'days', 'age': 'years'})", "--standard-unit value=days,age=years")
        warn(f"{path.name} is a ratetable of R, whose hazards are per day. To use it as a standard, give {units}.")

    names = [name for name, _ in columns]
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise DataError(f"{path.name} has two columns called {repeated[0]!r}. Rename one.")
    return pd.DataFrame(dict(columns))


def _parse(path: Path, options: ReadOptions) -> _Object:
    parser = require("rdata.parser", "r", "Reading R's .rds and .rda files")
    content = path.read_bytes()
    sequences = {**parser.DEFAULT_ALTREP_MAP, b"compact_intseq": _integer_sequence}
    extension = ".rda" if content.startswith(b"RD") else ".rds"
    try:
        try:
            parsed = parser.parse_data(content, altrep_constructor_dict=sequences, extension=extension)
        except ValueError:
            parsed = _parse_with_functions(content, sequences)
    except Exception as error:  # a damaged file fails in the parser with errors of any kind
        raise DataError(
            f"{path.name} cannot be read as an R file ({error!r}). Check that it is whole; or in R, save the data "
            "frame alone with saveRDS."
        ) from error

    # The file names the encoding of the session that wrote it. Any but a code page is taken as UTF-8.
    native = parsed.extra.encoding or ""
    encoding = native if native.startswith(("CP", "ISO")) else "utf-8"
    return _Object(parsed.object, options.encoding or encoding)


def _integer_sequence(state: Any) -> tuple[Any, Any]:
    """Expand a sequence that R stores as a length, a start and a step. rdata's own stops short of the end of 9:1."""
    from rdata.parser import RObjectInfo, RObjectType

    length, start, step = (int(number) for number in state.value)
    info = RObjectInfo(RObjectType.INT, object=False, attributes=False, tag=False, gp=0, reference=0)
    return info, start + step * np.arange(length)


def _parse_with_functions(content: bytes, sequences: dict[bytes, Any]) -> Any:
    """Parse a file that holds a function among its attributes, as the ratetables of survival do.

    rdata lacks two types that occur there. Each is stored as its code alone, so the base environment can stand for it.
    rdata has no public way to add a type, so its inner classes are used, and only for such files.
    """
    from rdata.parser._ascii import ParserASCII
    from rdata.parser._xdr import ParserXDR

    # A line says whether the body is text (A) or binary. In an .rda file, a line such as RDX3 comes before it.
    *_, form, body = content.split(b"\n", 2 if content.startswith(b"RD") else 1)
    base: Any = ParserASCII if form.startswith(b"A") else ParserXDR

    class Parser(base):
        is_at_type = False

        def parse_R_object(self, *arguments: Any, **keywords: Any) -> Any:
            self.is_at_type = True
            return super().parse_R_object(*arguments, **keywords)

        def _parse_vector_value(self, references: Any, repetitions: Any = None) -> Any:
            # Byte code inside a list has a table of repetitions of its own. rdata would use that of the code around it.
            return super()._parse_vector_value(references, None)

        def parse_int(self) -> int:
            number: int = super().parse_int()
            was_at_type, self.is_at_type = self.is_at_type, False
            return _BASE_ENVIRONMENT if was_at_type and number in _TYPES_IN_FUNCTIONS else number

    return Parser(memoryview(body), expand_altrep=True, altrep_constructor_dict=sequences).parse_all()


def _tables(found: _Object, name: str) -> Iterator[tuple[str, _Object]]:
    """Give the object if it is a table, or else the tables in its plain lists, under names such as study$patients."""
    if found.is_frame or found.is_array:
        yield name, found
    elif found.type == "LIST" or (found.type == "VEC" and "class" not in found.attributes):
        members = found.pairs() if found.type == "LIST" else found.members()
        for inner, member in members:
            yield from _tables(member, f"{name}${inner}" if name else inner)


def _row_names(frame: _Object) -> Iterator[tuple[str, pd.Series]]:
    """Give the row names as a column if they are text. The numbers that a subset leaves are not data."""
    names = frame.attributes.get("row.names")
    if names is not None and names.type == "STR":
        values = names.values()
        if values.tolist() != [str(row) for row in range(1, len(values) + 1)]:
            yield "row.names", values


def _columns(frame: _Object, options: ReadOptions, prefix: str = "") -> Iterator[tuple[str, pd.Series]]:
    """Give a frame's columns. A matrix or a frame within it, such as a Surv, gives y.time, y.status and the like."""
    for own_name, column in frame.members():
        name = prefix + own_name
        shape = column.attribute("dim")
        if column.is_frame:
            yield from _columns(column, options, f"{name}.")
        elif column.type not in _VECTORS or len(shape) > 2:
            if is_wanted(name, options):
                warn(f"Column {name!r} is left out, since it does not hold one number, date or label in each row.")
        elif len(shape) == 2 and shape[1] != 1:
            values, rows = column.values(), shape[0]
            _, labels = _dimnames(column)[1]
            for i, label in enumerate(labels):  # R stores a matrix column by column
                yield f"{name}.{label}", values.iloc[i * rows : (i + 1) * rows].reset_index(drop=True)
        elif is_wanted(name, options) or not {"Date", "POSIXct"} & set(column.attribute("class")):
            yield name, _vector(column, name, options)  # a bad date matters only in a column that is asked for


def _vector(column: _Object, name: str, options: ReadOptions) -> pd.Series:
    """Convert a vector to what its class says that it stands for."""
    values = column.values().rename(name)
    classes = column.attribute("class")

    if "factor" in classes:
        return _factor(values, column.attribute("levels"), ordered="ordered" in classes)
    if "Date" in classes:
        return as_dates(values, Count("day", "1970", "date"))
    if "POSIXct" in classes:
        return _instants(values, zone=next(iter(column.attribute("tzone")), ""))
    if "integer64" in classes:  # bit64 keeps the bits of each integer in a double
        whole = np.asarray(column.parsed.value, float).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole.copy(), whole == _NA_INTEGER64))
    if "haven_labelled" in classes and "labels" in column.attributes:
        return _haven_labelled(values, column, options)
    return values


def _factor(codes: pd.Series, levels: list[Any], *, ordered: bool) -> pd.Series:
    """Make categories of R's codes, which count from 1. A level that is NA is missing, and equal levels are merged."""
    if not codes.dropna().between(1, len(levels)).all():
        raise DataError(f"The factor {codes.name!r} has codes that are not among its levels. Make it again in R.")

    known = _distinct(levels)
    places = np.array([-1, *pd.Index(known, dtype=object).get_indexer(levels)])  # the code 0 stands for NA
    return pd.Series(pd.Categorical.from_codes(places[codes.fillna(0).astype(int)], known, ordered))


def _distinct(labels: list[Any]) -> list[Any]:
    return list(dict.fromkeys(label for label in labels if label is not None))


def _instants(seconds: pd.Series, zone: str) -> pd.Series:
    instants = as_dates(seconds, Count("second", "1970", "instant")).dt.tz_localize("UTC")
    with suppress(KeyError, ValueError):  # a zone that only the writer's machine knew
        return instants.dt.tz_convert(zone or "UTC")
    return instants


def _haven_labelled(values: pd.Series, column: _Object, options: ReadOptions) -> pd.Series:
    """Apply the value labels and the missing codes that the package haven keeps from Stata, SAS or SPSS."""
    missing = values.isin(column.attribute("na_values"))
    limits = column.attribute("na_range")
    if limits:
        missing |= values.between(*limits)

    codes = column.attributes["labels"]
    labels = dict(zip(codes.values(), codes.attribute("names"), strict=True))
    answers = labelled(values.mask(missing), labels)
    return with_missing_codes(answers, values, labels) if options.keeps_missing_codes else answers


def _dimnames(array: _Object) -> list[tuple[str, list[Any]]]:
    """Return each dimension's name and labels, with R's own Var1 and 1, 2, 3 where it has none."""
    given = array.attributes["dimnames"].members() if "dimnames" in array.attributes else []
    found = []
    for axis, size in enumerate(array.attribute("dim")):
        name, labels = given[axis] if given else ("", None)
        texts = labels.values().tolist() if labels is not None and labels.type == "STR" else range(1, size + 1)
        if name in ("", str(axis + 1)):  # `members` numbers those without a name
            name = f"Var{axis + 1}"
        found.append((name, list(texts)))
    return found


def _long_columns(array: _Object) -> Iterator[tuple[str, pd.Series]]:
    """Give an array's columns as R's as.data.frame.table does: the first dimension varies fastest."""
    values, dimensions = array.values(), _dimnames(array)
    places = np.unravel_index(np.arange(len(values)), array.attribute("dim"), order="F")
    for (name, labels), place in zip(dimensions, places, strict=True):
        yield name, pd.Series(pd.Categorical(labels, _distinct(labels)).take(place))

    value_name = "Freq" if "table" in array.attribute("class") else "value"
    yield value_name, values
