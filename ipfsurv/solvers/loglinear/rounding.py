"""Unbiased controlled rounding takes each cell up or down at random, so that two sets of sums are kept.

The cells are edges between rows and columns. Binary digits are cleared from the last: the cells that have the digit
are paired within each row and each column, and along each chain of pairs they go up and down in turn (Doerr, Friedrich,
Klein and Osbild 2006, Unbiased matrix rounding). A further row and column make every sum whole (Cox 1987).

A row is the cells under one sum of the first margin, and a column those under one of the second. Either is a *line*.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, Ints, Mask

_DIGITS = 24
"""Each binary digit costs a pass. What so many leave out spoils a sum about once in a million, which is then mended."""
_ABSOLUTE_ROUNDING = 1e-9
"""A value this near to a whole number is taken to be that number."""
_RELATIVE_ROUNDING = 1e-14
"""A value may be further off by this share of its size, since a large sum carries more rounding."""


class _Bordered(NamedTuple):
    """This is a table of fractions whose rows and columns all have whole sums. The cells of the border come last."""

    fractions: Floats
    rows: Ints
    """This is each cell's row."""
    columns: Ints
    """This is each cell's column."""
    row_sums: Floats
    column_sums: Floats


class _Lines(NamedTuple):
    """These are the rows of a table, or its columns."""

    of_cell: Ints
    """This is each cell's line."""
    order: Ints
    """These are the cells, sorted by line."""


def round_table(values: Floats, under: Sequence[Ints], sums: Sequence[Floats], rng: np.random.Generator) -> Ints:
    """Round a vector of cells to whole numbers, each of which has the cell's value as its expectation.

    `under` has each cell's place in each margin, and `sums` what the first two margins add to. Those sums, and the
    total, are each rounded up or down, so whole ones are kept. Further margins are kept near.
    """
    whole = np.floor(values)
    cells = np.flatnonzero(values > whole)

    # Only the fractions are left to round, and they must make up what the whole parts leave of each sum.
    row_sums = nearly_whole(sums[0]) - np.bincount(under[0], whole, len(sums[0]))
    column_sums = nearly_whole(sums[1]) - np.bincount(under[1], whole, len(sums[1]))
    table = _bordered((values - whole)[cells], under[0][cells], under[1][cells], row_sums, column_sums)

    # Neighbours are paired, so where they share a further margin their changes cancel in it.
    border_cells = len(table.fractions) - len(cells)
    further = [np.pad(places[cells], (0, border_cells), constant_values=-1) for places in under[2:]]
    rows = _Lines(table.rows, np.lexsort([*further[::-1], table.rows]))
    columns = _Lines(table.columns, np.lexsort([*further, table.columns]))

    # Each fraction is rounded at random, without bias, to a whole number of units of the last digit.
    units = np.floor(np.ldexp(table.fractions, _DIGITS) + rng.random(len(table.fractions))).astype(np.int32)
    movable = (units > 0) & (units < 1 << _DIGITS)

    # Each pass makes every number even and halves it, so that only 0 and 1 are left in the end.
    for _ in range(_DIGITS):
        odd = (units & 1).astype(bool)
        units[odd] += _alternating(odd, rows, columns, rng)
        units >>= 1

    up = _mended(units > 0, movable, table)
    whole[cells] += up[: len(cells)]
    return whole.astype(np.int64)


def nearly_whole(values: Floats) -> Floats:
    """Make whole those values that miss a whole number only by the rounding of floats."""
    nearest = np.rint(values)
    is_near = np.abs(values - nearest) <= _ABSOLUTE_ROUNDING + _RELATIVE_ROUNDING * np.abs(values)
    return np.where(is_near, nearest, values)


def _bordered(fractions: Floats, rows: Ints, columns: Ints, row_sums: Floats, column_sums: Floats) -> _Bordered:
    """Add a last column and a last row that bring each sum up to a whole number, and a corner for the total."""
    height = len(row_sums)
    width = len(column_sums)
    total = nearly_whole(row_sums.sum())

    # The border runs down the last column, and then along the last row as far as the corner.
    border = np.concatenate([-row_sums, -column_sums, [total]]) % 1
    border_rows = np.append(np.arange(height), np.full(width + 1, height))
    border_columns = np.append(np.full(height, width), np.arange(width + 1))

    whole_row_sums = np.ceil(row_sums)
    whole_column_sums = np.ceil(column_sums)
    last_row_sum = whole_column_sums.sum() - np.floor(total)
    last_column_sum = whole_row_sums.sum() - np.floor(total)

    return _Bordered(
        fractions=np.append(fractions, border),
        rows=np.append(rows, border_rows),
        columns=np.append(columns, border_columns),
        row_sums=np.append(whole_row_sums, last_row_sum),
        column_sums=np.append(whole_column_sums, last_column_sum),
    )


def _alternating(odd: Mask, rows: _Lines, columns: _Lines, rng: np.random.Generator) -> Ints:
    """Return +1 or −1 for each odd cell, opposite to its partner in its row and to its partner in its column.

    The pairs link up into chains. Every other cell of a chain is in one *half*, and a coin decides which half goes up.
    """
    from scipy.sparse.csgraph import connected_components

    count = int(np.count_nonzero(odd))
    if count == 0:
        return np.zeros(0, np.int32)

    place = np.cumsum(odd, dtype=np.int32) - 1
    row_partner = _partners(rows, odd, place)
    column_partner = _partners(columns, odd, place)

    # Two steps along a chain lead to a cell of the same sign. The end of a chain is its own partner.
    pointers = np.arange(count + 1, dtype=np.int32)
    itself = pointers[:-1]
    alone_in_row = row_partner == itself
    two_steps_on = column_partner[row_partner]
    same_sign = np.where(alone_in_row | (two_steps_on == row_partner), itself, two_steps_on)

    halves, half = connected_components(
        sparse.csr_array((np.ones(count), same_sign, pointers), (count, count)), directed=False
    )
    other_half = half[np.where(alone_in_row, column_partner, row_partner)]

    # Both halves of a chain read the coin of the one with the lower number, and take it in opposite senses.
    coins = rng.integers(2, size=halves, dtype=bool)
    goes_up = coins[np.minimum(half, other_half)] == (half < other_half)
    return np.where(goes_up, 1, -1).astype(np.int32)


def _partners(lines: _Lines, odd: Mask, place: Ints) -> Ints:
    """Pair off neighbours among the odd cells of each line, and return each one's partner, or itself if it has none.

    Both are given by their `place`, which numbers the odd cells from 0.
    """
    cells = lines.order[odd[lines.order]]
    line = lines.of_cell[cells]
    places = place[cells]

    # A pair begins at the first, third, fifth … cell of a line, if the line has another after it.
    sizes = np.bincount(line)
    line_starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    at_even_rank = ((np.arange(len(cells)) - line_starts) & 1) == 0
    first = np.flatnonzero(at_even_rank[:-1] & (line[:-1] == line[1:]))

    partners = np.arange(len(cells), dtype=np.int32)
    partners[places[first]] = places[first + 1]
    partners[places[first + 1]] = places[first]
    return partners


def _mended(up: Mask, movable: Mask, table: _Bordered) -> Mask:
    """Change which of the movable cells go `up`, until the table's sums are met.

    The rows and then the columns are the nodes of a network, and each movable cell is an arc. A flow goes from row to
    column by a rise, and back by a fall.
    """
    row_lacks = table.row_sums - np.bincount(table.rows, up)
    column_lacks = table.column_sums - np.bincount(table.columns, up)
    supply = np.concatenate([row_lacks, -column_lacks]).astype(np.int32)
    if not supply.any() or not movable.any():
        return up

    cells = np.flatnonzero(movable)
    row_nodes = table.rows[cells]
    column_nodes = table.columns[cells] + len(row_lacks)
    tails = np.where(up[cells], column_nodes, row_nodes)
    heads = np.where(up[cells], row_nodes, column_nodes)
    flow = _greatest_flow(tails, heads, supply)

    # Of the cells that share a row and a column, as many move as the flow between those.
    arcs = tails * flow.shape[0] + heads
    order = np.argsort(arcs, kind="stable")
    rank = np.arange(len(order)) - np.searchsorted(arcs[order], arcs[order])
    moved = cells[order[rank < flow[tails[order], heads[order]]]]
    up[moved] = ~up[moved]
    return up


def _greatest_flow(tails: Ints, heads: Ints, supply: Ints) -> sparse.csr_array:
    """Send all that can go from the nodes of positive `supply` to those of negative, along arcs that each carry 1.

    Return the flow as nodes × nodes, with a source and a sink as the last two.
    """
    from scipy.sparse.csgraph import maximum_flow

    nodes = np.arange(len(supply))
    source = len(supply)
    sink = source + 1

    # Each node gets one more arc, from the source or to the sink, which carries the size of its supply.
    capacities = np.append(np.ones(len(tails), np.int32), np.abs(supply))
    tails = np.append(tails, np.where(supply > 0, source, nodes)).astype(np.int32)
    heads = np.append(heads, np.where(supply > 0, nodes, sink)).astype(np.int32)

    network = sparse.csr_array((capacities, (tails, heads)), (sink + 1, sink + 1))
    return sparse.csr_array(maximum_flow(network, source, sink).flow)
