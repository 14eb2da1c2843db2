"""Unbiased controlled rounding: each cell up or down at random, so that two sets of sums are kept.

The cells are edges between rows and columns. Binary digits are cleared from the last: the cells that have the digit
are paired within each row and each column, and along each chain of pairs they go up and down in turn (Doerr, Friedrich,
Klein and Osbild 2006, Unbiased matrix rounding). A further row and column make every sum whole (Cox 1987).
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, Ints, Mask

_DIGITS = 24
"""Each costs a pass. What they leave out spoils a sum about once in a million, and that is then mended."""


def round_table(values: Floats, under: Sequence[Ints], sums: Sequence[Floats], rng: np.random.Generator) -> Ints:
    """`under` has each cell's place in each margin, and `sums` what the first two margins add to.

    Those sums, and the total, are each rounded up or down, so whole ones are kept. Further margins are kept near.
    """
    whole = np.floor(values)
    cells = np.flatnonzero(values > whole)
    wanted = [nearly_whole(sums[m]) - np.bincount(under[m], whole, len(sums[m])) for m in (0, 1)]
    fractions, rows, columns = _bordered((values - whole)[cells], under[0][cells], under[1][cells], *wanted)
    others = [np.pad(places[cells], (0, len(rows) - len(cells)), constant_values=-1) for places in under[2:]]
    # Neighbours are paired, so where they share a further margin their changes cancel in it.
    by_row, by_column = np.lexsort([*others[::-1], rows]), np.lexsort([*others, columns])
    digits = np.floor(np.ldexp(fractions, _DIGITS) + rng.random(len(fractions))).astype(np.int32)
    movable = (digits > 0) & (digits < 1 << _DIGITS)
    for _ in range(_DIGITS):
        odd = (digits & 1).astype(bool)
        digits[odd] += _alternating(odd, [(rows, by_row), (columns, by_column)], rng)
        digits >>= 1
    up = digits > 0
    lacking = [goal - np.bincount(lines, up) for goal, lines in zip(_goals(*wanted), (rows, columns), strict=True)]
    up = _mended(up, lacking, movable, rows, columns)
    whole[cells] += up[: len(cells)]
    return whole.astype(np.int64)


def nearly_whole(values: Floats) -> Floats:
    """With those that miss a whole number only by the rounding of floats made whole."""
    nearest = np.rint(values)
    return np.where(np.abs(values - nearest) <= 1e-9 + 1e-14 * np.abs(values), nearest, values)


def _bordered(
    fractions: Floats, rows: Ints, columns: Ints, by_row: Floats, by_column: Floats
) -> tuple[Floats, Ints, Ints]:
    """With a last column and a last row that bring each sum up to a whole number, and a corner for the total."""
    height, width = len(by_row), len(by_column)
    border = np.concatenate([-by_row, -by_column, [nearly_whole(by_row.sum())]]) % 1
    rows = np.concatenate([rows, np.arange(height), np.full(width + 1, height)])
    columns = np.concatenate([columns, np.full(height, width), np.arange(width + 1)])
    return np.concatenate([fractions, border]), rows, columns


def _alternating(odd: Mask, sides: Sequence[tuple[Ints, Ints]], rng: np.random.Generator) -> Ints:
    """+1 or −1 for each odd cell, opposite to its partners. A side is each cell's line, and the cells by line."""
    from scipy.sparse.csgraph import connected_components

    count, place = int(np.count_nonzero(odd)), np.cumsum(odd, dtype=np.int32) - 1
    if not count:
        return np.zeros(0, np.int32)
    in_row, in_column = (_partners(lines, order[odd[order]], place) for lines, order in sides)
    # Two steps along a chain lead to a cell of the same sign. The end of a chain is its own partner.
    own = np.arange(count + 1, dtype=np.int32)
    alone = in_row == own[:-1]
    second = in_column[in_row]
    same = np.where(alone | (second == in_row), own[:-1], second)
    groups, group = connected_components(sparse.csr_array((np.ones(count), same, own), (count, count)), directed=False)
    opposite = group[np.where(alone, in_column, in_row)]
    coins = rng.integers(2, size=groups, dtype=bool)
    return np.where(coins[np.minimum(group, opposite)] == (group < opposite), 1, -1).astype(np.int32)


def _partners(lines: Ints, cells: Ints, place: Ints) -> Ints:
    """Pair off neighbours among cells that are sorted by line. Both are given by their `place`."""
    line, at = lines[cells], place[cells]
    sizes = np.bincount(line)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    first = np.flatnonzero(((np.arange(len(cells)) - starts)[:-1] & 1 == 0) & (line[:-1] == line[1:]))
    partners = np.arange(len(cells), dtype=np.int32)
    partners[at[first]], partners[at[first + 1]] = at[first + 1], at[first]
    return partners


def _goals(by_row: Floats, by_column: Floats) -> list[Floats]:
    """The sums of the bordered table, by row and by column."""
    rows, columns, total = np.ceil(by_row), np.ceil(by_column), np.floor(nearly_whole(by_row.sum()))
    return [np.append(rows, columns.sum() - total), np.append(columns, rows.sum() - total)]


def _mended(up: Mask, lacking: Sequence[Ints], movable: Mask, rows: Ints, columns: Ints) -> Mask:
    """Move units between cells until the sums are met: a flow goes from row to column by a rise, and back by a fall."""
    from scipy.sparse.csgraph import maximum_flow

    supply = np.concatenate([lacking[0], -lacking[1]]).astype(np.int32)
    if not supply.any():
        return up
    cells, nodes, source, sink = np.flatnonzero(movable), np.arange(len(supply)), len(supply), len(supply) + 1
    row, column = rows[cells], columns[cells] + len(lacking[0])
    tails, heads = np.where(up[cells], column, row), np.where(up[cells], row, column)
    ends = (np.append(tails, np.where(supply > 0, source, nodes)), np.append(heads, np.where(supply > 0, nodes, sink)))
    capacities = np.append(np.ones(len(cells), np.int32), np.abs(supply))
    network = sparse.csr_array((capacities, (ends[0].astype(np.int32), ends[1].astype(np.int32))), (sink + 1,) * 2)
    flow = sparse.csr_array(maximum_flow(network, source, sink).flow)
    # Of the cells that share a row and a column, as many move as the flow between those.
    arcs = tails * (sink + 1) + heads
    order = np.argsort(arcs, kind="stable")
    rank = np.arange(len(order)) - np.searchsorted(arcs[order], arcs[order])
    moved = cells[order[rank < flow[tails[order], heads[order]]]] if len(cells) else cells
    up[moved] = ~up[moved]
    return up
