"""Measurements of a loss's noise, which can be far above what its dtype suggests."""

import numpy as np
import torch

from ..geometry import fixed_noise
from ._iterate import Iterate, Trial
from ._rows import Mask, Numbers, some

# Over this share of a point's size, a smooth loss is as good as quadratic.
SHORT_STEP = 3e-3
# So many neighbours of a point show what rounding really does to its loss.
_JITTERS = 4
# One sample of the noise is often below its usual size.
_NOISE_MARGIN = 4
# The share of a step at which noise is as large as before, and smooth terms are not.
_NEARER = 1 / 8
# The finest step changes the loss by so many times what rounding does.
_ABOVE_ROUNDING = 8
# An error above this share of the loss is a sharp feature of it, and no noise.
_MOST_NOISE = 0.01


def shows_noise(at: Iterate, trial: Trial, wanted: Mask) -> Mask:
    """Whether a short step changed the loss by more or by less than either slope allows."""
    if not some(short := wanted & (trial.survey.length <= SHORT_STEP)):
        return short
    middle, spread = trial.first_slope + trial.slope, np.abs(trial.first_slope - trial.slope)
    outside = np.abs(trial.change - trial.t * middle / 2) - trial.t * spread / 2
    return short & (outside > at.noise)


def jitter(at: Iterate, wanted: Mask) -> Numbers:
    """The most that the loss changed when the point's entries were rounded otherwise."""
    changes, x = [], at.x
    for errors in fixed_noise(_JITTERS * x.shape[1], seed=0, like=x).view(_JITTERS, -1):
        other = torch.addcmul(x, x, errors, value=at.problem.eps)
        on_manifold = at.space.retract(other, torch.zeros_like(at.gradient))
        changes.append(np.abs(at.visit(on_manifold, wanted).change))
    return np.fmax.reduce(changes)


def measure_noise(
    at: Iterate,
    first_loss: Numbers,
    direction: torch.Tensor,
    trial: Trial,
    stiffness: Numbers,
    wanted: Mask,
) -> Mask:
    """Compare values with slopes, at the trial, at its mirror image and much nearer.

    A wrong gradient's errors cancel between the two sides, and a smooth loss's fall at least
    with the square of the step. Noise does neither. Returns the problems that proved exact.
    """

    def error(of: Trial) -> Numbers:
        return of.change - of.t * (of.first_slope + of.slope) / 2

    def error_at(share: Numbers | float, problems: Mask) -> Numbers:
        return error(at.attempt(direction, share * trial.t, problems, lazy=False))

    ahead, behind, near = error(trial), error_at(-1, wanted), error_at(_NEARER, wanted)
    far = np.fmax(np.abs(ahead), np.abs(behind))
    if some(smooth := wanted & ~(np.abs(near) > _NEARER**1.5 * far)):
        # One sample of noise can be small by chance, but it then differs from its mirror image.
        near = np.where(smooth, near - error_at(-_NEARER, smooth), near)
        wanted = wanted & (~smooth | (np.abs(near) > _NEARER**2 * far))
    most = _MOST_NOISE * np.maximum(np.abs(at.loss), np.abs(first_loss))
    # Where terms as large as the curvature cancel, the whole loss can be noise.
    most = np.fmax(most, _NOISE_MARGIN * at.problem.eps * stiffness)
    # What the far samples have beyond the near one's margin is a smooth term on top of the noise.
    sample = np.fmin(np.abs(ahead + behind), _NOISE_MARGIN * np.abs(near))
    noise = np.minimum(_NOISE_MARGIN * sample, most)
    # Features far finer than the step look like noise, but a step that is finer still is exact.
    share = _ABOVE_ROUNDING * at.rounding / np.abs(trial.t * trial.first_slope)
    if some(is_exact := wanted & (noise > at.noise) & (share < _NEARER)):
        is_exact &= np.abs(error_at(share, is_exact)) <= at.rounding
    at.note_noise(np.fmax(at.measured_noise, np.where(wanted & ~is_exact, noise, 0)))
    return is_exact
