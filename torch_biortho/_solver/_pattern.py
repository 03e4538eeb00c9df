"""Zeros and equal magnitudes among a pair's entries, as of a diagonal or real X, or of Y = Xᴴ.

A symmetry that the loss shares with its start shows as such a pattern, which descent then keeps.
"""

import numpy as np
import torch
from torch import Tensor

from ._iterate import FIRST_STEP, Iterate
from ._rows import Mask, Numbers, Rows, cached, column, greatest, read, some

# Entries are still equal within this share of the largest, ten times single precision's tolerance.
_NEARLY = 1e-4
# A pattern has lasted if this share of it has, since a run may lose only some of its symmetries.
_SOME = 0.1


class Pattern(Rows):
    """That which each problem's start has in common with its Euclidean gradient."""

    entries: Numbers = cached()  # after a step down that gradient
    is_there: Mask = cached()

    def __init__(self, at: Iterate) -> None:
        t = FIRST_STEP * np.square(greatest(at.sizes)) / at.reach
        self.entries = _magnitudes(at, torch.addcmul(at.x, at.egrad, column(-t, at.x)))
        self.is_there = _repeats(at, np.sort(self.entries)).sum((1, 2)) > 0

    def has_lasted(self, at: Iterate, wanted: Mask) -> Mask:
        if not some(wanted := wanted & self.is_there):
            return wanted
        first, now = self.entries[wanted], _magnitudes(at, at.x)[wanted]
        order = first.argsort()
        first, now = (np.take_along_axis(each, order, 2) for each in (first, now))
        were_equal = _repeats(at, first)
        are_equal = np.abs(np.diff(now, prepend=0)) <= _NEARLY * now.max(2, keepdims=True)
        wanted[wanted] = ((were_equal & are_equal).sum(2) > _SOME * were_equal.sum(2)).any(1)
        return wanted


def _magnitudes(at: Iterate, ambient: Tensor) -> Numbers:
    return read(at.space.corners(ambient).abs())[0]


def _repeats(at: Iterate, ordered: Numbers) -> Mask:
    """The entries that are zero, or equal to the one before."""
    return np.diff(ordered, prepend=0) <= at.problem.eps * ordered
