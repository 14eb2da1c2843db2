"""A table that is too wide for the page, as blocks of columns that each repeat its row labels."""

import numpy as np
import pandas as pd

from ipfsurv.results.summary import formatted

_PAGE = 98
"""The width of the page, in digits."""
_PADDING = 2.3
"""Of a column."""
_WRAPPED = 16
"""Longer text breaks into lines."""
_ROWS_MEASURED = 200


def column_blocks(table: pd.DataFrame) -> list[pd.DataFrame]:
    """As few as fit, of about equal width. Without row labels to join them by, the table stays whole."""
    header, rows, numeric = formatted(table.iloc[:_ROWS_MEASURED])
    lengths = np.array([max(map(len, column)) for column in zip(header, *rows, strict=True)])
    widths = np.where(numeric, lengths, np.minimum(lengths, _WRAPPED)) + _PADDING
    labels, columns = np.split(widths, [len(header) - table.shape[1]])
    room = _PAGE - labels.sum()
    if not len(labels) or columns.sum() <= room or columns.max(initial=0) > room:
        return [table]
    middles = np.cumsum(columns) - columns / 2
    for count in range(2, len(columns)):
        block_of = (count * middles / columns.sum()).astype(int)
        if np.bincount(block_of, columns).max() <= room:
            return [table.iloc[:, block_of == block] for block in np.unique(block_of)]
    return [table.iloc[:, [place]] for place in range(len(columns))]
