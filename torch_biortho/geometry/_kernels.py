"""The compiled kernels of csrc/, and the choice between them and torch."""

import functools
import importlib
import logging
import os
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

_SWITCH = "TORCH_BIORTHO_KERNELS"
# Equal to kInterface of csrc/module.h, so that an old build in a clone is not called.
_INTERFACE = 21
# The kernels know a metric by its place here. The fourth is the first, where a few digits will do.
# The last four are the learnt one, where X or Y leads and the other half keeps XY = I.
KERNEL_METRICS = (
    *("euclidean", "invariant", "relative", "roughly euclidean"),
    *("learnt", "learnt, X leads", "learnt, X alone", "learnt, Y alone", "learnt, Y leads"),
)
# The most steps of history that `descend` takes.
KERNEL_HISTORY = 256
# Larger pairs spend their time in BLAS and LAPACK anyway. A complex pair counts at twice its size.
_MOST_ROWS, _MOST_ENTRIES = 128, 128 * 128


class Kernels:
    """The matrix work for r × n pairs on the CPU.

    Each kernel takes the points x first. Vectors are real tensors (problems, length), and numbers
    are NumPy arrays with one entry or one column for each problem. `metric` stands for six
    arguments: numbers into KERNEL_METRICS, the fields of a `Sylvester`, and the learnt metric's
    two factors or None. The solver's spaces hold a kernel's torch form under the same name.
    """

    # For real pairs, also one with no batch dimension: x -> X and Y as new matrices, and back
    split: Callable[..., tuple[Tensor, Tensor]]
    join: Callable[..., Tensor]
    # X -> x, with the inverse or pseudo-inverse
    with_inverse: Callable[..., Tensor]
    # For real pairs again: x -> max|XY − I|, and the product of X's and Yᴴ's longest rows
    residual: Callable[..., tuple[np.ndarray, np.ndarray]]
    # (x, vector) -> vector
    pull: Callable[..., Tensor]
    push: Callable[..., Tensor]
    retract: Callable[..., Tensor]
    # ambient vector -> its largest entry's magnitude
    largest: Callable[..., np.ndarray]
    # (x, differential, tangent vector) -> their dot product
    slope: Callable[..., np.ndarray]
    # (x, tangent vector) -> its length as a share of the point's size
    speed: Callable[..., np.ndarray]
    # (x, metric, vector) -> vector
    gradient: Callable[..., Tensor]
    ambient_gradient: Callable[..., Tensor]
    project: Callable[..., Tensor]
    lift: Callable[..., Tensor]
    # (x, P, Q, weights, wanted, tolerance). In place, and helped by the old factors.
    factorise: Callable[..., None]
    # (x, direction, t, active, share of the way to the pole) -> step, point, share of t taken
    advance: Callable[..., tuple[Tensor, Tensor, np.ndarray]]
    # For wide pairs. (x, metric, and as above) -> step, point, the direction there, share
    swerve_and_advance: Callable[..., tuple[Tensor, Tensor, Tensor, np.ndarray]]
    # For wide pairs too. A `half` is 1 for X, -1 for Y, or 0 to leave a problem out.
    # (x, direction, t, half, longest step) -> step, that half moved with its pseudo-inverse, share
    advance_alone: Callable[..., tuple[Tensor, Tensor, np.ndarray]]
    # (egrad, half) -> the norm of the other half
    ignored_gradient: Callable[..., np.ndarray]
    # (x, old and new egrad, lead, wanted, rate, the most that a step counts for) -> lead
    next_lead: Callable[..., Tensor]
    # (x, egrad, old x, old differential, old and new direction) -> differential, chord, a table:
    # the two slopes, the sizes of X and Y, and a survey's length, sensitivity, reach and distortion
    examine: Callable[..., tuple[Tensor, Tensor, np.ndarray]]
    # (x, P, Q, weights, *move) -> ⟨s, y⟩, ⟨s, Ms⟩ and ⟨y, M⁻¹y⟩ for each of the three metrics
    compare: Callable[..., np.ndarray]
    # (x, metric, *move, half, wanted, rate, pull) -> the same for the learnt metric, whose factors
    # it then fits in place, unless the rate is 0
    learn: Callable[..., np.ndarray]
    # (x, metric, differential, gradient, old covector, s, wanted) -> covector, y, ⟨s, y⟩ and
    # ⟨y, M⁻¹y⟩
    secant: Callable[..., tuple[Tensor, Tensor, np.ndarray]]
    # (x, metric, S, Y, R⁻¹, curvatures, s, y, ⟨s, y⟩, slot or -1, covector, γ, wanted, old
    # direction) -> the L-BFGS direction, after putting s and y into the history
    descend: Callable[..., Tensor]
    # (x, chord s, old and new egrad) -> the curvatures a and b, ⟨s, y⟩, and the share explained
    secants: Callable[..., np.ndarray]
    # (x, P, Q, weights, egrad, differential, a, b, room, left, wanted, old direction) -> the step
    # of _newton.py
    newton_step: Callable[..., Tensor]
    # (x, egrad, a, b) -> where the distance with this gradient and these curvatures is 0
    target: Callable[..., Tensor]
    # (x, P, Q, weights, target, stale, a, b, room, left, ceiling, wanted, share of the way to the
    # pole, tolerance) -> the change, the slope, the room used, the length and the distortion of
    # that step, for the distance to the target. It renews stale factors first, and moves x if the
    # change allows. A square pair's step errs by up to the share `left`, to break symmetries.
    approach: Callable[..., np.ndarray]
    # For real square pairs of 2 to 10 rows. (x, P, Q, weights, target, a, b, ceiling, wanted,
    # most growth, tolerance) -> the change and the slope of a move to the singular values that suit
    # the distance, and the growth of ‖X‖‖Y‖ to its end or to the target, whichever is more. It
    # renews the factors first, and moves x if the change and the growth allow.
    rescale: Callable[..., np.ndarray]
    # For real wide pairs of up to 8 rows. (x, target, a, b, ceiling, wanted, most error) -> the
    # change and the slope of a move to the pair that the dual problem gives, and its error: how far
    # it had to be corrected, as a share of its size. It moves x if the change and the error allow.
    nearest: Callable[..., np.ndarray]
    # The work of `constrain`, whose torch form is in optim/_pair_step.py.
    # (x, gradient, the same with weight decay, damping) -> its tangent part, β, α
    before_step: Callable[..., tuple[Tensor, np.ndarray, np.ndarray]]
    # (x, the optimizer's step, β, α, damping, longest step, share of a sole lead) -> feasible pair
    after_step: Callable[..., Tensor]
    # For plain vectors, which have r = 1. The first four take x and its `typical` magnitudes, and
    # then what their namesakes above do, with a number for the metric and the longest step for the
    # pole. They leave out the heading, the differential, the distortion and the ambient vectors.
    flat_gradient: Callable[..., Tensor]
    flat_advance: Callable[..., tuple[Tensor, Tensor, np.ndarray]]
    flat_examine: Callable[..., tuple[Tensor, np.ndarray]]
    flat_compare: Callable[..., np.ndarray]
    # `descend` in any space, before and after the metric.
    # (covector, S, Y, R⁻¹, curvatures, s, y, ⟨s, y⟩, slot or -1) -> q, α
    first_loop: Callable[..., tuple[Tensor, Tensor]]
    # (M⁻¹q, S, Y, R⁻¹, curvatures, α, γ) -> the ambient direction
    second_loop: Callable[..., Tensor]

    def __init__(self, module: ModuleType, r: int, n: int, parts: int) -> None:
        dtypes = np.dtype("float32"), np.dtype("float64")
        names = module.bind(np.ndarray, *dtypes, Tensor, torch.from_numpy, torch.get_num_threads)
        for number, name in enumerate(names):
            setattr(self, name, functools.partial(module.run, number, r, n, parts))


def kernels_in_use() -> str:
    """What does the matrix work of the solvers and of ``constrain``, for small pairs on the CPU.

    That is the compiled kernels for ``"avx512"``, ``"avx2"`` or any CPU (``"baseline"``), or
    ``"torch"`` if the package was installed without a compiler. The environment variable
    ``TORCH_BIORTHO_KERNELS`` forces one of these, from the next solve or step on.

    Example:
        >>> tb.kernels_in_use() in ("avx512", "avx2", "baseline", "torch")
        True
    """
    choices = [*_builds(), "torch"]
    if (name := os.environ.get(_SWITCH) or choices[0]) not in choices:
        raise ValueError(
            f"{_SWITCH} is {name!r}, but this install and this CPU offer {choices}. "
            "Set it to one of those, or unset it."
        )
    return name


def kernels_for(r: int, n: int, dtype: torch.dtype, device: torch.device) -> Kernels | None:
    """None where torch does the work."""
    parts = 2 if dtype.is_complex else 1
    if device.type != "cpu" or parts * r > _MOST_ROWS or parts**2 * r * n > _MOST_ENTRIES:
        return None
    name = kernels_in_use()
    return None if name == "torch" else _kernels(_builds()[name], r, n, parts)


def kernels_for_stored(point: Tensor) -> Kernels | None:
    """None unless `split`, `join` and `residual` take these pairs in the shape that they have."""
    is_real = point.dtype in (torch.float32, torch.float64)
    if type(point) is not Tensor or point.ndim > 4 or not is_real:
        return None
    return kernels_for(point.shape[-2], point.shape[-1], point.dtype, point.device)


_kernels = functools.lru_cache(maxsize=64)(Kernels)


@functools.cache
def _builds() -> dict[str, ModuleType]:
    """Those that were built and that this CPU can run, the fastest first."""
    baseline = _imported("baseline")
    names = baseline.supported() if baseline else ()
    return {name: module for name in names if (module := _imported(name))}


def _imported(name: str) -> Any:
    try:
        module = importlib.import_module(f"._{name}", __package__)
    except ImportError:
        return None
    if getattr(module, "INTERFACE", None) == _INTERFACE:
        return module
    logging.getLogger("torch_biortho").warning(
        "The compiled kernels in %s are from another version, and are not used. Install the "
        "package again, or run `python setup.py build_ext --inplace --force` in its clone.",
        module.__file__,
    )
    return None
