"""The biorthogonal solve and its three baselines. Each is a cost on C = (C1, C2)."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._solver import Objective, Report, Settings, Values, Vectors, solve
from ..geometry import Biorthogonal, identity, normal, spread, spread_adjoint, transport
from ._data import Data
from ._linear import Linear
from ._quadratic import Quadratic

# The solve may stop when the cost is estimated to be within this share of its minimum.
_SHARE_LEFT = 1e-8
# Or, at a cost that is lost in its rounding error, within this share of that error.
_SHARE_OF_NOISE = 1e-3
_MANIFOLD = Biorthogonal()
# Norms of the low-rank method are smoothed over this share of their natural unit.
_SMOOTHING = 1e-3


def little_is_left(cost: Any, steepness: Any, noise: Any) -> Any:
    """The default rule for stopping, from the gradient's squared norm in the blocks' metric.

    Past an exact fit, steps would follow rounding errors into the directions that the data leave
    open.
    """
    is_exact = (cost <= noise) & (steepness <= _SHARE_OF_NOISE * noise)
    return (steepness <= 2 * _SHARE_LEFT * cost) | is_exact


def transpose_second(pair: Tensor) -> Tensor:
    """Convert between (C1, C2) and the manifold's layout (C1, C2ᵀ), either way."""
    first, second = pair.unbind(-3)
    return torch.stack([first, second.mT], dim=-3)


class LeastSquares:
    """No constraint. The other methods change the cost, the variables or both."""

    # Whether the gradient is written out, and the minimiser can be differentiated.
    analytic = True
    # Whether the solve keeps the sign that det C1 starts with.
    keeps_sign = False

    def __init__(self, data: Data, alpha: float | None) -> None:
        self.data, self.quadratic = data, Quadratic(data)

    def cost(self, data: Data, C: Tensor) -> Tensor:
        """The function minimised, written plainly, for reporting and for differentiating."""
        return data.cost(C)

    def value_and_gradient(self, C: Tensor) -> tuple[Tensor, Tensor]:
        return self.quadratic.value_and_gradient(C)

    def precondition(self, C: Tensor, V: Tensor) -> Tensor:
        return self.quadratic.precondition(V)

    def chart(self, C: Tensor, z: Tensor) -> Tensor:
        """The allowed maps near C, to second order in a free z that has C's shape."""
        return C + z

    def chart_hessian(self, C: Tensor) -> Linear:
        """The product with the cost's Hessian in z, at z = 0."""
        return lambda z: self.quadratic.product(z).mul_(2)

    def chart_precondition(self, C: Tensor, z: Tensor) -> Tensor:
        return self.precondition(C, z)

    def run(self, C: Tensor, settings: Settings, rough: bool) -> tuple[Tensor, Report]:
        """Minimise from C. If `rough`, an accurate cost will do, whatever the maps' last digits."""
        return _unconstrained(C, self.value_and_gradient, self.precondition, settings)


class Coupled(LeastSquares):
    """C1 C2 = I exactly."""

    keeps_sign = True

    def chart(self, C: Tensor, z: Tensor) -> Tensor:
        """(e^Z C1, C2 e^(−Z)), where Z is the first half of z. The second half is idle."""
        (C1, C2), Z = C.unbind(-3), z.select(-3, 0)
        even = identity(Z) + Z @ Z / 2
        return torch.stack([(even + Z) @ C1, C2 @ (even - Z)], dim=-3)

    def chart_hessian(self, C: Tensor) -> Linear:
        """2JᵀHJ, and what the chart's second order adds through the gradient (G1, G2)."""
        (C1, C2), (G1, G2) = C.unbind(-3), self.value_and_gradient(C)[1].unbind(-3)
        bend = (G1 @ C1.mT + C2.mT @ G2) / 2

        def product(z: Tensor) -> Tensor:
            Z = z.select(-3, 0)
            U, V = self.quadratic.product(torch.stack([Z @ C1, -C2 @ Z], dim=-3)).unbind(-3)
            result = 2 * (U @ C1.mT - C2.mT @ V) + bend @ Z.mT + Z.mT @ bend
            return torch.stack([result, torch.zeros_like(Z)], dim=-3)

        return product

    def chart_precondition(self, C: Tensor, z: Tensor) -> Tensor:
        """J⁺H⁻¹J⁺ᵀ, where J Z = (Z C1, −C2 Z) and J⁺(U, V) = (U C2 − C1 V) / 2."""
        (C1, C2), E = C.unbind(-3), z.select(-3, 0)
        U, V = self.precondition(C, torch.stack([E @ C2.mT, -C1.mT @ E], dim=-3)).unbind(-3)
        return torch.stack([U @ C2 - C1 @ V, torch.zeros_like(E)], dim=-3)

    def run(self, C: Tensor, settings: Settings, rough: bool) -> tuple[Tensor, Report]:
        point = transpose_second(C)

        k, quadratic = C.shape[-1], self.quadratic
        constant, noise = (
            torch.stack([quadratic.constant, quadratic.noise]).view(2, -1).cpu().numpy()
        )

        def evaluate(values: Values, _: Any) -> tuple[Tensor, Vectors]:
            value, gradient = self.value_and_gradient(transpose_second(values[0]))
            return value, [transpose_second(gradient)]

        def hessian(vectors: Any) -> Vectors:
            return [transpose_second(quadratic.product(transpose_second(vectors[0])).mul_(2))]

        def inverse_metric(x: Tensor, e: Tensor, index: np.ndarray) -> Tensor:
            own = quadratic.blocks
            if len(index) < len(constant):
                own = own.take(torch.from_numpy(index))
            C1, C2t = x.view(-1, 2, k, k).unbind(1)
            return own.newton_step(C1, C2t.mT, e.view(-1, k, k)).view(e.shape)

        def is_enough(loss: np.ndarray, norm: np.ndarray, index: np.ndarray) -> np.ndarray:
            return little_is_left(loss + constant[index], norm**2, noise[index])

        objective = Objective([point], [_MANIFOLD], evaluate, inverse_metric=inverse_metric)
        objective.hessian = lambda values, data: hessian
        objective.is_enough = is_enough if rough else None
        report = solve(objective, settings).report()
        return transpose_second(point), report


class Penalty(LeastSquares):
    """Adds α‖C1 C2 − I‖² (Eynard et al. 2016)."""

    keeps_sign = True

    def __init__(self, data: Data, alpha: float | None) -> None:
        super().__init__(data, alpha)
        self.alpha = 1e6 if alpha is None else alpha

    def cost(self, data: Data, C: Tensor) -> Tensor:
        return data.cost(C) + self.alpha * _violation(C).square().sum((-2, -1))

    def value_and_gradient(self, C: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.quadratic.value_and_gradient(C)
        E = _violation(C)
        pull = transpose_second(normal(transpose_second(C), 2 * self.alpha * E))
        return value + self.alpha * E.square().sum((-2, -1)), gradient + pull

    def chart_hessian(self, C: Tensor) -> Linear:
        point, E = transpose_second(C), _violation(C)

        def product(z: Tensor) -> Tensor:
            vector = transpose_second(z)
            (C1, C2), (U, V) = C.unbind(-3), z.unbind(-3)
            pull = normal(point, U @ C2 + C1 @ V) + normal(vector, E)
            return 2 * (self.quadratic.product(z) + self.alpha * transpose_second(pull))

        return product

    def precondition(self, C: Tensor, V: Tensor) -> Tensor:
        """The data's curvature along the valley C1 C2 = I, and the penalty's across it."""
        point, vector = transpose_second(C), transpose_second(V)
        across = spread_adjoint(point, vector) / 2
        along = super().precondition(C, transpose_second(vector - normal(point, across)))
        along = transport(point, transpose_second(along))
        return transpose_second(along + spread(point, across) / (2 * self.alpha))

    def run(self, C: Tensor, settings: Settings, rough: bool) -> tuple[Tensor, Report]:
        # Steps along a narrow curved valley are short, so most of the way is gone in wider ones.
        alpha, reports = self.alpha, []
        wider = [weight for weight in (alpha / 1e4, alpha / 1e2) if weight >= 1]
        for self.alpha in (*wider, alpha):
            C, report = super().run(C, settings, rough)
            reports.append(report)
        iterations = torch.stack([each.iterations for each in reports]).sum(0)
        evaluations = torch.stack([each.evaluations for each in reports]).sum(0)
        return C, dataclasses.replace(report, iterations=iterations, evaluations=evaluations)


class LowRank(LeastSquares):
    """Sums each function's misfit unsquared, and adds α times the nuclear norm of [I C1; C2 I]."""

    analytic = False

    def __init__(self, data: Data, alpha: float | None) -> None:
        super().__init__(data, alpha)
        self.alpha = 0.1 if alpha is None else alpha

    def cost(self, data: Data, C: Tensor) -> Tensor:
        unit = data.F.square().sum(-1).mean((-2, -1), keepdim=True)  # a row's squared length
        rows = data.misfit(C).square().sum(-1) + _SMOOTHING**2 * unit
        C1, C2 = C.unbind(-3)
        I = identity(C1).expand_as(C1)
        network = torch.cat([torch.cat([I, C1], dim=-1), torch.cat([C2, I], dim=-1)], dim=-2)
        nuclear = (torch.linalg.svdvals(network).square() + _SMOOTHING**2).sqrt().sum(-1)
        return rows.sqrt().sum((-2, -1)) + self.alpha * nuclear + data.regulariser(C)

    def value_and_gradient(self, C: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            C = C.detach().requires_grad_()
            value = self.cost(self.data, C)
            return value.detach(), torch.autograd.grad(value.sum(), C)[0]

    def precondition(self, C: Tensor, V: Tensor) -> Tensor:
        return V  # the quadratic's curvature is not this cost's


METHODS = {
    "biorthogonal": Coupled,
    "least-squares": LeastSquares,
    "penalty": Penalty,
    "low-rank": LowRank,
}


def _violation(C: Tensor) -> Tensor:
    C1, C2 = C.unbind(-3)
    return C1 @ C2 - identity(C1)


def _unconstrained(
    C: Tensor,
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]],
    precondition: Callable[[Tensor, Tensor], Tensor],
    settings: Settings,
) -> tuple[Tensor, Report]:
    C = C.clone(memory_format=torch.contiguous_format)

    def evaluate_one(values: Values, _: Any) -> tuple[Tensor, Vectors]:
        value, gradient = evaluate(values[0])
        return value, [gradient]

    def precondition_one(values: Values, vectors: Any, _: Any) -> Vectors:
        return [precondition(values[0], vectors[0])]

    objective = Objective([C], [None], evaluate_one, precondition=precondition_one)
    return C, solve(objective, settings).report()
