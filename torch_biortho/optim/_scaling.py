"""Tell a minimum from a badly scaled problem whose stiff variables alone have settled.

Rounding in a stiff variable can drown the gradient of all the others. Every step is then tiny, as
at a minimum, although the loss could still fall a long way.
"""

import numpy as np
import torch

from ._iterate import Iterate
from ._rows import Mask, dot, some

# The length of a probe, relative to the point.
_PROBE = 1e-2
# A fall of the loss by less than this share is not worth a probe, nor a doubt.
_MATERIAL = 1e-4


def could_fall_further(at: Iterate, doubted: Mask) -> Mask:
    """Find the stiff variables with one evaluation, and step in the others with a second."""
    material = np.maximum(_MATERIAL * np.abs(at.loss) * at.scale, 4 * at.noise)
    length = _PROBE * np.linalg.norm(np.maximum(at.sizes, at.typical), axis=1)
    doubted = doubted & (at.gradient_norm * at.scale * length > material)
    if not some(doubted):
        return doubted
    trial = at.attempt(-at.gradient, _PROBE * at.unit_step(at.gradient), doubted)
    stiffness = _normalised(trial.differential - at.differential).square_()
    soft = -_normalised(at.differential) / stiffness.add_(at.problem.eps**1.5)
    soft = at.space.carry(at.x, _normalised(soft))
    trial = at.attempt(soft, _PROBE * at.unit_step(soft), doubted)
    predicted = trial.t * dot(at.differential, soft)
    # A fall that the gradient predicted cannot be noise.
    return (trial.change < -material) & (np.abs(trial.change / predicted - 1) < 0.75)


def _normalised(vector: torch.Tensor) -> torch.Tensor:
    return vector / vector.abs().amax(tuple(range(1, vector.ndim)), keepdim=True)
