"""The loss along a ray on which a part of the point is stretched. Its shape tells a tail."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._iterate import ROUNDINGS, Iterate, Trial
from .._rows import Mask, Numbers, column, dot, read, some
from ..spaces import Share

# A leap stretches the part by the first factor, and each look back by the second.
LEAP, _LOOK_BACK = 2.0, 1 / 16
# A look back may raise a pair's condition by this factor.
_WORSE = 2
# A rise is faint between so many times the noise.
_LEAST_RISE, _MOST_RISE = 16, 400
# One that passes through those within this share of the point has a sharp edge.
_SHARP = 1e-3
# The slope is measured again so many decay lengths further out, where a hinge of up to the fifth
# power has ended. Of what an exponential would leave, a Gaussian leaves more than the first share,
# and a power of 1/x more than the second.
_DECAYS, _GAUSSIAN, _ALGEBRAIC = 5, 0.25, 2
# That power is at most this.
_MOST_POWER = 10
# A loss ignores a piece's size if its slope that way cancels, and to this share of the part's.
_FELT = 0.1


class Ray(NamedTuple):
    """The points of `Space.stretch`. The iterate has the factor 1."""

    at: Iterate
    growth: Numbers
    share: Share

    @property
    def is_estimate(self) -> bool:
        """Whether the part comes from the loss's derivatives, and not from the point alone."""
        return isinstance(self.share, Tensor)

    @property
    def is_whole(self) -> bool:
        """Whether it enlarges whole pieces, and shrinks none."""
        return not self.is_estimate and bool(self.share == 0 and self.growth.min() >= 0)

    def visit(self, factor: Numbers | float, wanted: Mask) -> Trial:
        return self.at.visit(self._point(np.where(wanted, factor, 1.0)), wanted)

    def noise(self, trial: Trial) -> Numbers:
        """Of a change. At a loss of 0, only the trial's gradient shows what rounding x does."""
        return np.fmax(self.at.noise, ROUNDINGS * self.at.problem.eps * trial.survey.sensitivity)

    def tangent(self, factor: Numbers | float, wanted: Mask) -> Tensor:
        """By a central difference."""
        factors = np.where(wanted, factor, 1.0)
        step = self.at.problem.eps ** (1 / 3) * factors
        chord = self._point(factors + step) - self._point(factors - step)
        return chord / column(2 * step, chord)

    def is_tail(self, floor: Numbers, noise: Numbers, least: Numbers, wanted: Mask) -> Mask:
        """Whether the loss further in is higher by `least`, and dies away with no edge to end it.

        Along a symmetry it does not rise. Else a faint rise over its slope is a decay length, and a
        hinge or a bowl of the power k ends k of those further out. `floor` is a leap's change.
        """
        # The tangent's error meets whatever part of the gradient is normal to the manifold.
        noise = np.maximum(noise, self.at.problem.eps ** (2 / 3) * self.at.sensitivity)
        inner = self._risen_at(np.maximum(least, _MOST_RISE * noise), wanted)
        factor, rise, slope = self._faint_rise(inner, floor, noise)
        if not some(wanted := rise / slope > _SHARP * factor):
            return wanted
        step = np.minimum(_DECAYS * rise / slope, LEAP - factor)
        left = self._slope(self.visit(factor + step, wanted), factor + step, wanted)
        share = left / slope * np.exp(step * slope / rise)
        # A power of 1/x decays over a length like x, unlike a steep hinge beside a shallow one.
        # So does an estimate's own error along a symmetry, but that brings a leap no gain.
        is_power = rise / slope > factor / _MOST_POWER
        is_power &= (floor < -self.at.noise) | (not self.is_estimate)
        found = wanted & (share > _GAUSSIAN) & ((share < _ALGEBRAIC) | is_power)
        # Several hinges can pass all that. No constant hides their end in a loss of 0.
        if some(at_zero := found & (np.abs(self.at.loss) <= noise)):
            further = np.minimum(factor + 2 * step, LEAP)
            end = self.visit(further, at_zero)
            found &= ~(at_zero & (end.change == floor) & (self._slope(end, further, at_zero) == 0))
        return found

    def _risen_at(self, least: Numbers, wanted: Mask) -> Numbers:
        """A factor, down to the start's size, at which the loss is higher by `least`, or NaN."""
        at, factor, found = self.at, 1.0, np.full(len(wanted), np.nan)
        while some(wanted := wanted & (factor * self.growth.max(1) > 1)):
            factor *= _LOOK_BACK
            back = self.visit(factor, wanted)
            # A more singular pair magnifies the error that is left in the point. Entries that were
            # picked by their own slopes may have no other way back.
            if not self.is_estimate:
                condition = at.space.condition
                wanted = wanted & (condition(back.survey.sizes) <= _WORSE * condition(at.sizes))
            found = np.where(has_risen := wanted & (back.change > least), factor, found)
            wanted = wanted & ~has_risen
        return found

    def _faint_rise(self, inner: Numbers, floor: Numbers, noise: Numbers) -> Numbers:
        """Its factor, its height and its slope, by bisection. NaN at a sharp edge."""
        outer, wanted, found = np.ones(len(inner)), inner > 0, np.full((3, len(inner)), np.nan)
        while some(wanted := wanted & (outer > inner * (1 + _SHARP))):
            middle = np.sqrt(inner * outer)
            back = self.visit(middle, wanted)
            is_level = (rise := back.change - floor) < _LEAST_RISE * noise
            if some(is_faint := wanted & ~is_level & (rise <= _MOST_RISE * noise)):
                slope = self._slope(back, middle, is_faint)
                if self.is_estimate:
                    slope[~self._feels_size(back, middle * slope)] = np.nan
                found = np.where(is_faint, (middle, rise, slope), found)
            inner, outer = np.where(is_level, (inner, middle), (middle, outer))
            wanted = wanted & ~is_faint
        return found

    def _feels_size(self, visited: Trial, slope: Numbers) -> Mask:
        """Whether the grown pieces' own size has a share in this slope, which is per log factor.

        If the loss ignores that size, the part is nearly all of them. Shrinking it then magnifies
        the estimate's error, which raises the loss much as a tail would.
        """
        terms, by_piece = visited.egrad * visited.x, self.at.space.sum_pieces
        sums = read(by_piece(terms).abs(), by_piece(terms.abs()))
        net, gross = (np.sum(each, 1, where=self.growth > 0) for each in sums)
        return net > np.minimum(_FELT * slope, self.at.problem.eps ** (1 / 3) * gross)

    def _slope(self, visited: Trial, factor: Numbers, wanted: Mask) -> Numbers:
        """Towards smaller factors."""
        return -read(dot(visited.egrad, self.tangent(factor, wanted)))[0]

    def _point(self, factor: Numbers) -> Tensor:
        return self.at.space.stretch(self.at.x, self.growth, self.share, factor)
