"""Eurostat's first column, which packs several keys under a name such as unit,sex,age,geo\\time."""

import re

import pandas as pd

from ipfsurv.errors import DataError
from ipfsurv.io import findings
from ipfsurv.io.distinct import TEXT

_PACKED = re.compile(r"(\w+(?:,\w+)*)\\\w+")


def has_packed_keys(frame: pd.DataFrame) -> bool:
    name = str(frame.columns[0]) if len(frame.columns) > 1 else ""
    return "," in name and bool(_PACKED.fullmatch(name))


def unpacked(frame: pd.DataFrame) -> pd.DataFrame:
    """With a column for each key. What follows the backslash only says what runs across."""
    packed = frame.iloc[:, 0].astype(TEXT).fillna("")
    names = str(frame.columns[0]).partition("\\")[0].split(",")
    if (wrong := packed.str.count(",") != len(names) - 1).any():
        raise DataError(
            f"Line {packed.index[wrong][0]} starts with {packed[wrong].iloc[0]!r}, but the header packs the "
            f"{len(names)} keys {', '.join(names)}. Correct that line."
        )
    findings.fact("Packed keys", ", ".join(names))
    keys = pd.DataFrame(packed.str.split(",").tolist(), frame.index, names, dtype=TEXT)
    return pd.concat([keys, frame.iloc[:, 1:]], axis=1)
