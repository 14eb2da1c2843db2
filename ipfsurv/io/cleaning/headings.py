"""Find headings, which are labels that stand on rows of their own, above the rows that they belong to."""

import numpy as np
import pandas as pd

from ipfsurv.errors import listing
from ipfsurv.io import findings
from ipfsurv.io.cleaning.distinct import TEXT
from ipfsurv.io.text.lines import is_value

HEADING = "group"
"""The headings go to a column of this name."""


def blank_as_missing(column: pd.Series) -> pd.Series:
    if pd.api.types.infer_dtype(column) != "string":
        return column
    return column.mask(column.astype(TEXT).fillna("").str.strip() == "")


def without_headings(frame: pd.DataFrame) -> pd.DataFrame:
    """Move labels that stand on rows of their own to the rows below them."""
    if not len(frame) or not len(frame.columns) or is_value(str(frame.columns[0])):
        return frame

    name, *others = frame.columns
    first = blank_as_missing(frame[name])
    are_blank = [blank_as_missing(frame[other]).isna() for other in others]
    is_heading = (first.notna() & np.all(are_blank, axis=0)).to_numpy()
    if not is_heading[0] or is_heading.all() or HEADING in frame:
        return frame

    # Where the first column holds nothing but headings, they can stay in it.
    if first[~is_heading].isna().all():
        return frame.assign(**{name: first.ffill()})[~is_heading]
    if is_heading.sum() == 1:
        return frame

    findings.fact("Headings", f"{listing(first[is_heading], 4)} go to column {HEADING!r}")
    headings = first.where(is_heading).ffill().rename(HEADING)
    return pd.concat([headings, frame], axis=1)[~is_heading]
