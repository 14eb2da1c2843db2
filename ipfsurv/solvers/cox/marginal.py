"""Kalbfleisch and Prentice's marginal likelihood: the chance that the tied deaths all came before any survivor's.

With a(i) the risk of a death over the survivors' total, it is ∫ Π (1 − exp(−a(i) u)) exp(−u) du. In v = log u the
integrand is smooth and log-concave, so the trapezoid rule, between the points where it has fallen by e⁻³⁶ from its
mode, is exact to rounding.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ipfsurv.solvers.arrays import Floats, Ints

_DROP = 36.0
"""e⁻³⁶ is the precision of a float."""
_DEATHS_AT_ONCE = 2000
"""Deaths × nodes then stay in the cache."""


@dataclass(frozen=True)
class Integrals:
    """`slopes` is the derivative of a time's log integral by each log a(i); `curvature` is minus the second."""

    logs: Floats
    """Of the integral at each time."""
    slopes: Floats
    curvature: Floats


def _terms(log_z: Floats) -> tuple[Floats, Floats, Floats]:
    """log(1 − exp(−z)), and its first two derivatives by log z."""
    bounded = np.clip(log_z, -300, 6.5)
    z = np.exp(bounded)
    chance = -np.expm1(-z)
    slope = z * (1 - chance) / chance
    return np.log(chance) + np.minimum(log_z - bounded, 0), slope, slope * (1 - z - slope)


def _nodes(log_a: Floats, counts: Ints, starts: Ints) -> tuple[Floats, Floats]:
    """Equally spaced nodes for each time, and their spacing."""

    def integrand(v: Floats) -> tuple[Floats, Floats, Floats]:
        value, slope, bend = (np.add.reduceat(part, starts) for part in _terms(log_a + np.repeat(v, counts)))
        return value + v - np.exp(v), slope + 1 - np.exp(v), bend - np.exp(v)

    low, high = np.zeros(len(counts)), np.log(counts + 1.0)
    mode = high.copy()
    for _ in range(60):
        top, slope, bend = integrand(mode)
        if np.all(slope**2 < -1e-2 * bend):
            break
        low, high = np.where(slope > 0, mode, low), np.where(slope > 0, high, mode)
        mode = mode - slope / bend
        mode = np.where((mode >= low) & (mode <= high), mode, (low + high) / 2)
    spread = 1 / np.sqrt(-bend)
    ends = []
    for side in (-1, 1):
        end = mode + side * np.minimum(8.5 * spread, 4.0)
        for _ in range(3):  # concavity puts every Newton step on the far side of the point sought
            value, slope, _ = integrand(end)
            end = end - (value - top + _DROP) / slope
        ends.append(end)
    count = int(np.ceil(((ends[1] - ends[0]) / np.minimum(0.3 / (1 + np.log(counts)), 0.6 * spread)).max()))
    return np.linspace(ends[0], ends[1], count + 1, axis=1), (ends[1] - ends[0]) / count


def _batches(counts: Ints) -> Iterator[tuple[slice, slice]]:
    ends = np.cumsum(counts)
    cuts = [0, *(np.flatnonzero(np.diff(ends // _DEATHS_AT_ONCE)) + 1), len(counts)]
    for a, b in pairwise(cuts):
        yield slice(a, b), slice(ends[a] - counts[a], ends[b - 1])


def integrate(log_a: Floats, y: Floats, counts: Ints, scale: Floats) -> Integrals:
    """Deaths come in order of time, `counts` to each; `y` is the gradient of log a(i) by the coefficients."""
    logs, slopes, curvature = np.empty(len(counts)), np.empty(len(log_a)), np.zeros((y.shape[1],) * 2)
    for times, deaths in _batches(counts):
        sizes, gradient = counts[times], y[deaths]
        starts = np.cumsum(sizes) - sizes
        nodes, spacing = _nodes(log_a[deaths], sizes, starts)
        value, slope, bend = _terms(log_a[deaths, None] + np.repeat(nodes, sizes, axis=0))
        height = np.add.reduceat(value, starts) + nodes - np.exp(nodes)
        top = height.max(axis=1)
        mass = np.exp(height - top[:, None])
        logs[times] = top + np.log(mass.sum(axis=1) * spacing)
        mass /= mass.sum(axis=1, keepdims=True)
        each = np.repeat(mass, sizes, axis=0)
        slopes[deaths] = np.einsum("in,in->i", slope, each)
        own = np.einsum("in,in->i", bend, each) * np.repeat(scale[times], sizes)
        slope -= slopes[deaths, None]
        swings = np.empty((y.shape[1], mass.size))
        for column, swing in zip(gradient.T, swings, strict=True):
            swing[:] = np.add.reduceat(slope * column[:, None], starts).ravel()
        curvature -= (gradient.T * own) @ gradient + (swings * (mass * scale[times, None]).ravel()) @ swings.T
    return Integrals(logs, slopes, curvature)
