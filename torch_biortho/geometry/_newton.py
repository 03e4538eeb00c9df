"""Newton's step, for a loss whose Euclidean Hessian is a number a on X and a number b on Y.

The rest of the Hessian on the manifold is the curvature of XY = I, which the multiplier Λ of the
gradient's normal part determines. So a product needs no call of the loss. Each function works in
the bases that make G and H diagonal, and takes the same arguments: pairs x, their Euclidean
gradients, their differentials, those bases, (a, b) as (m, 2, 1, 1), and the limits of `_steihaug`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ._linalg import norm
from ._sylvester import Sylvester
from ._tangent import defect, normal

# CG ends after so many products. More are better spent from the next point.
_MOST_PRODUCTS = 40
# Off the CPU, asking whether all pairs have finished would be a wait, so it always makes so many.
_UNASKED_PRODUCTS = 16

Map = Callable[[Tensor], Tensor]


def square_newton(
    x: Tensor, egrad: Tensor, E: Tensor, factors: Sylvester, curvatures: Tensor, *limits: Tensor
) -> Tensor:
    """The Hessian takes A to aAG + bHA + ΛAᴴ + AᴴΛ. Old factors only slow CG down."""
    P = factors.P
    x = P.mH.unsqueeze(1) @ x
    G, H = (x @ x.mH).mul_(curvatures).unbind(1)
    g, h = (gram.diagonal(dim1=1, dim2=2).real for gram in (G, H))
    weights, E = (g.unsqueeze(1) + h.unsqueeze(2)).reciprocal_(), P.mH.bmm(E).bmm(P)
    # A weighted mean of YᴴΨ and of ΦXᴴ = YᴴΨ + E.
    multiplier = x[:, 1].bmm(egrad[:, 1].mH.bmm(P)).addcmul_(E, weights * h.unsqueeze(2))

    def hessian(A: Tensor) -> Tensor:
        return A.bmm(G).baddbmm_(H, A).baddbmm_(multiplier, A.mH).baddbmm_(A.mH, multiplier)

    return P.bmm(_steihaug(hessian, weights.mul, -E, *limits)).bmm(P.mH)


def wide_newton(
    x: Tensor, egrad: Tensor, e: Tensor, factors: Sylvester, curvatures: Tensor, *limits: Tensor
) -> Tensor:
    """The Hessian takes (U, V) to the tangent part of (aU − ΛVᴴ, bV − UᴴΛ)."""
    bases = torch.stack([factors.P, factors.Q], 1)
    x, egrad, e = (bases.mH @ vector for vector in (x, egrad, e))
    g, h = (norm(x, -1, keepdim=True).square_() / curvatures.flip(1)).unbind(1)
    weights = (g + h.mT).reciprocal_()

    def multiplier_of(covector: Tensor) -> Tensor:
        return defect(x, covector / curvatures) * weights

    def project(residual: Tensor) -> Tensor:
        """The residual loses its normal part too, or that would come to swamp it."""
        return residual.sub_(normal(x, multiplier_of(residual))) / curvatures

    multiplier, residual = multiplier_of(egrad), -e
    project(residual)  # for an oblique pair e is mostly normal, and one pass leaves too much
    return bases @ _steihaug(
        lambda a: a * curvatures - normal(a, multiplier), project, residual, *limits
    )


def _steihaug(
    hessian: Map, precondition: Map, residual: Tensor, room: Tensor, left: Tensor
) -> Tensor:
    """Nocedal and Wright, Numerical Optimization, algorithm 7.2. It uses `residual` up.

    The step (U, V) keeps a‖U‖² + b‖V‖² within `room`, and may leave the share `left` of the
    residual. Both are (m,).
    """

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return torch.linalg.vecdot(a.flatten(1), b.flatten(1)).real.view(shape)

    shape = (-1,) + (1,) * (residual.ndim - 1)
    step, p, room = torch.zeros_like(residual), precondition(residual), room.view(shape)
    pp = rz = inner(residual, p)  # with sp, the products of the step and p in that norm
    sp, enough, going = torch.zeros_like(rz), left.view(shape) ** 2 * rz, (rz > 0) & (room > 0)
    for _ in range(_MOST_PRODUCTS if p.is_cpu else _UNASKED_PRODUCTS):
        if p.is_cpu and not going.any():
            break
        product = hessian(p := p.where(going, 0))
        curvature, to_edge = inner(p, product), room / (sp + (sp * sp + pp * room).sqrt())
        inside = curvature * to_edge > rz
        alpha = torch.where(inside, rz / curvature, to_edge).where(going, 0)
        step.addcmul_(p, alpha)
        z = precondition(residual.addcmul_(product, alpha, value=-1))
        rz, before = inner(residual, z), rz
        going, beta = going & inside & (rz > enough), rz / before
        room = room - alpha * (2 * sp + alpha * pp)
        sp, pp, p = beta * (sp + alpha * pp), rz + beta * beta * pp, z.addcmul_(p, beta)
    return step
