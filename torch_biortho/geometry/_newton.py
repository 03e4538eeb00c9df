"""Newton's step on square pairs, for a loss whose Euclidean Hessian is a number on each half.

With those numbers a and b, the Hessian on the manifold takes A to aAG + bHA + ΛAᴴ + AᴴΛ. Its last
two terms are the manifold's own curvature, so a product needs no call of the loss. The step comes
from Steihaug's CG (Nocedal and Wright, Numerical Optimization, algorithm 7.2), preconditioned by
the first two terms in a basis P that makes G and H nearly diagonal.
"""

import torch
from torch import Tensor

# CG ends after so many products. More are better spent from the next point.
NEWTON_PRODUCTS = 40
# Off the CPU, asking whether all pairs have finished is a wait, so it is done this rarely.
_PRODUCTS_FOR_A_WAIT = 10


def square_newton(
    x: Tensor, egrad: Tensor, E: Tensor, P: Tensor, curvatures: Tensor, room: Tensor, left: Tensor
) -> Tensor:
    """The step A for the differential E, with a‖AX‖² + b‖YA‖² at most about `room`.

    `curvatures` (m, 2, 1, 1) holds a and b. CG may leave the share `left` of the residual. That and
    `room` are (m, 1, 1).
    """
    x = P.mH.unsqueeze(1) @ x
    G, H = (x @ x.mH).mul_(curvatures).unbind(1)
    g, h = (gram.diagonal(dim1=1, dim2=2).real for gram in (G, H))
    weights, residual = (g.unsqueeze(1) + h.unsqueeze(2)).reciprocal_(), -P.mH.bmm(E).bmm(P)
    # That of the gradient's orthogonal projection: a mean of YᴴΨ and of ΦXᴴ = YᴴΨ + E.
    multiplier = x[:, 1].bmm(egrad[:, 1].mH.bmm(P)).sub_(residual * weights * h.unsqueeze(2))

    A, p = torch.zeros_like(residual), residual * weights
    pp = rz = _inner(residual, p)  # with ap, the products of A and p in the preconditioner's norm
    ap, enough, going = torch.zeros_like(rz), left.square() * rz, (rz > 0) & (room > 0)
    for count in range(NEWTON_PRODUCTS):
        if (x.is_cpu or count % _PRODUCTS_FOR_A_WAIT == 0 < count) and not going.any():
            break
        product = p.bmm(G).baddbmm_(H, p).baddbmm_(multiplier, p.mH).baddbmm_(p.mH, multiplier)
        curvature, to_edge = _inner(p, product), room / (ap + (ap * ap + pp * room).sqrt())
        inside = curvature * to_edge > rz
        alpha = torch.where(inside, rz / curvature, to_edge).where(going, 0)
        A.addcmul_(p, alpha)
        z = residual.addcmul_(product, alpha, value=-1) * weights
        rz, before = _inner(residual, z), rz
        going, beta = going & inside & (rz > enough), rz / before
        room = room - alpha * (2 * ap + alpha * pp)
        ap, pp = beta * (ap + alpha * pp), rz + beta * beta * pp
        p = z.addcmul_(p, beta).where(going, 0)
    return P.bmm(A).bmm(P.mH)


def _inner(A: Tensor, B: Tensor) -> Tensor:
    return torch.linalg.vecdot(A.flatten(1), B.flatten(1)).real.view(-1, 1, 1)
