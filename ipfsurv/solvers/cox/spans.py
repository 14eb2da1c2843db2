"""Sums between records and the death times at which they are at risk, by additions alone.

Subtracting those who have not yet entered from a running total loses a small risk set behind a large one. Instead,
each span is cut where it crosses the coarsest power of two, into the end of one block and the start of the next.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ipfsurv.solvers.arrays import Floats, Ints, summed


class Segments:
    """Consecutive runs of positions, each with cumulative sums of its own."""

    def __init__(self, starts: Ints, size: int) -> None:
        self.starts, self.size = starts, size
        lengths = np.diff(starts, append=size)
        self.padded: list[Ints] = []
        kinds = np.frexp(lengths)[1]
        for kind in np.unique(kinds[lengths > 1]) if len(starts) > 1 else ():
            steps = np.arange(lengths[kinds == kind].max())
            inside = steps < lengths[kinds == kind, None]
            self.padded.append(np.where(inside, starts[kinds == kind, None] + steps, size))

    def cumsum(self, values: Floats, backwards: bool = False) -> Floats:
        way = slice(None, None, -1 if backwards else 1)
        if len(self.starts) <= 1:
            return np.cumsum(values[way], axis=0)[way]
        out = np.concatenate([values, np.zeros_like(values[:1])])
        for positions in self.padded:
            out[-1] = 0
            out[positions[:, way]] = np.cumsum(out[positions[:, way]], axis=1)
        return out[:-1]


@dataclass(frozen=True)
class _Blocks:
    """Segments of one length."""

    length: int

    def cumsum(self, values: Floats, backwards: bool = False) -> Floats:
        way = slice(None, None, -1 if backwards else 1)
        padded = np.concatenate([values, np.zeros((-len(values) % self.length, *values.shape[1:]))])
        stacked = padded.reshape(len(padded) // self.length, self.length, *values.shape[1:])
        return np.cumsum(stacked[:, way], axis=1)[:, way].reshape(padded.shape)[: len(values)]


def scatter(positions: Ints, size: int, weights: Floats, x: Floats) -> Floats:
    """Σ weight × (1, x) at each position."""

    def part(rows: slice) -> Floats:
        count = rows.stop - rows.start
        incidence = sparse.csc_array(
            (weights[rows], positions[rows], np.arange(count + 1, dtype=np.int32)), (size, count)
        )
        return np.column_stack([incidence @ np.ones(count), incidence @ x[rows]])

    return summed(part, len(x), max(1 << 18, 4 * size))


class Spans:
    """Row i covers positions `first[i]` to `last[i]`, both included; none, if `last[i]` is the smaller."""

    def __init__(self, first: Ints, last: Ints, strata: Segments) -> None:
        self.size, self.count = strata.size, len(first)
        rows = np.flatnonzero(last >= first)
        first, last = first[rows], last[rows]
        # Each piece: rows, one end of their spans, the segments that hold the other end, and whether that is earlier.
        self.pieces: list[tuple[Ints, Ints, Any, bool]] = []
        opens = np.zeros(self.size, bool)
        opens[strata.starts] = True
        whole = opens[first]
        level = np.where(whole, -1, np.frexp(first ^ last)[1])
        for k in np.flatnonzero(np.bincount(level + 1)) - 1:
            chosen = np.flatnonzero(level == k)
            segments = strata if k < 0 else _Blocks(1 << max(int(k) - 1, 0))
            self.pieces.append((rows[chosen], last[chosen], segments, True))
            if k > 0:
                self.pieces.append((rows[chosen], first[chosen], segments, False))

    def accumulate(self, weights: Floats, x: Floats) -> Floats:
        """At each position, Σ weight × (1, x) over the rows that cover it."""
        total = np.zeros((self.size, 1 + x.shape[1]))
        for rows, ends, segments, backwards in self.pieces:
            total += segments.cumsum(scatter(ends, self.size, weights[rows], x.take(rows, axis=0)), backwards)
        return total

    def gather(self, values: Floats) -> Floats:
        """For each row, the sum of the values at the positions that it covers."""
        total = np.zeros((self.count, *values.shape[1:]))
        for rows, ends, segments, backwards in self.pieces:
            found = segments.cumsum(values, not backwards).take(ends, axis=0)
            total[rows] += found
        return total
