"""Life lines cut into pieces at every break, a few records at a time and as often as a fit asks."""

from collections.abc import Callable, Sequence

import numpy as np

from ipfsurv.cube.binning import Limit
from ipfsurv.cube.walking import Batch, grid_of, lines_of, note_left_out, stepped
from ipfsurv.solvers.arrays import Ints, blocks
from ipfsurv.solvers.piecewise import life_lines
from ipfsurv.solvers.piecewise.life_lines import Split

PIECES = 1 << 17
"""In one part: a few megabytes, which stay in the cache. No more than a part for each core exists at any time."""


class Splitter:
    """`parts` are runs of the rows in `order`. What falls outside the clocks goes to the rows' account, once."""

    def __init__(self, batch: Callable[[Ints], Batch], order: Ints, window: Sequence[Limit], closed: str) -> None:
        met = np.concatenate([batch(order[rows]).intervals_met() + 1 for rows in blocks(len(order))])
        ends = np.cumsum(met)
        cuts = np.unique(np.searchsorted(ends, np.arange(PIECES, ends[-1], PIECES)))
        cuts = cuts[cuts > 0]
        self.parts: list[Ints] = np.split(order, cuts)
        if len(self.parts) == 1:
            self._only = _by_numpy(batch(order), window, closed)
            return
        self._room = [int(part.sum()) for part in np.split(met, cuts)]
        self._lines = [lines_of(batch(part)) for part in self.parts]
        self._first, self._window = batch(order[:1]), window
        self._grid = grid_of(self._first, window, closed)
        self._accounted: set[int] = set()

    def split(self, part: int) -> Split:
        """A part's first call must not run beside another's, since it writes to the account."""
        if len(self.parts) == 1:
            return self._only
        count, left_out = len(self.parts[part]), np.zeros((1 + len(self._first.clocks), 2, 3))
        while True:
            room = self._room[part]
            into = Split(np.zeros(count + 1, np.int64), np.empty(room, np.int64), np.empty(room), np.empty(count, bool))
            if life_lines.split.compiled(self._lines[part], self._grid, into, left_out):
                break
            self._room[part], left_out = 2 * room, np.zeros_like(left_out)  # breaks within rounding of each other
        if part not in self._accounted:
            self._accounted.add(part)
            note_left_out(self._first, self._window, left_out)
        return into._replace(cells=into.cells[: into.starts[-1]], spans=into.spans[: into.starts[-1]])


def _by_numpy(batch: Batch, window: Sequence[Limit], closed: str) -> Split:
    died, steps = stepped(batch, window, closed)
    nothing = (np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))
    rows, cells, spans = map(np.concatenate, zip(nothing, *(step[:3] for step in steps), strict=True))
    order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=len(died))
    return Split(np.append(0, np.cumsum(counts)), cells[order], spans[order] * batch.rows.unit, died & (counts > 0))
