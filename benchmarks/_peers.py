"""Other ways to minimise f(X, Y) over XY = I, as people write them today."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymanopt
import scipy.linalg
import scipy.optimize
import torch
from torch import Tensor

from ._race import Watch


def lbfgs_through_inverse(
    f: Callable[[Tensor, Tensor], Tensor], X0: Tensor, watch: Watch
) -> Tensor:
    """`torch.optim.LBFGS` on X, with Y = inv(X), to its default tolerances."""
    X = X0.clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [X], max_iter=20_000, history_size=10, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = f(X, torch.linalg.inv(X))
        watch(loss.item())
        loss.backward()
        return loss

    optimizer.step(closure)
    return X.detach()


def scipy_by_hand(Phi: Tensor, Psi: Tensor, watch: Watch, **options: float) -> None:
    """The model problem in SciPy's L-BFGS-B, with the best Y for each X, and a gradient by hand."""
    P, Q, I = Phi.cpu().numpy(), Psi.cpu().numpy(), np.eye(len(Phi))

    def square(x: np.ndarray) -> tuple[float, np.ndarray]:
        Y = np.linalg.inv(X := x.reshape(P.shape))
        A, B = X - P, Y - Q
        watch(loss := float(np.vdot(A, A) + np.vdot(B, B)))
        return loss, 2 * (A - Y.T @ B @ Y.T).ravel()

    def wide(x: np.ndarray) -> tuple[float, np.ndarray]:
        X = x.reshape(P.shape)
        multiplier = np.linalg.solve(X @ X.T, I - X @ Q)
        A, B = X - P, X.T @ multiplier
        watch(loss := float(np.vdot(A, A) + np.vdot(B, B)))
        return loss, 2 * (A - multiplier @ (Q + B).T).ravel()

    f = square if P.shape == Q.shape else wide
    scipy.optimize.minimize(f, P.ravel(), jac=True, method="L-BFGS-B", options=options)


class PaperManifold(pymanopt.manifolds.manifold.Manifold):
    """Square pairs by the paper's recipe, corrected: two SVDs, and matrix exponentials.

    The paper decomposes in every projection. Here a point's SVDs are computed once.
    """

    def __init__(self, n: int, dtype: Any = np.float64) -> None:
        super().__init__("pairs", n * n * (2 if np.dtype(dtype).kind == "c" else 1))
        self._n, self._dtype = n, dtype
        self._decomposed = self._svds = None

    @property
    def typical_dist(self) -> float:
        return self._n**0.5

    def inner_product(self, point: Any, a: Any, b: Any) -> float:
        return float(np.vdot(a, b).real)

    def norm(self, point: Any, vector: Any) -> float:
        return float(np.linalg.norm(vector))

    def projection(self, point: Any, vector: Any) -> Any:
        return vector - self._normal(point, self._multiplier(point, vector))

    to_tangent_space = euclidean_to_riemannian_gradient = projection

    def euclidean_to_riemannian_hessian(
        self, point: Any, egrad: Any, ehess: Any, vector: Any
    ) -> Any:
        return self.projection(point, ehess - self._normal(vector, self._multiplier(point, egrad)))

    def retraction(self, point: Any, vector: Any) -> Any:
        X, Y = point
        A = Y @ vector[0]
        return np.stack([X @ scipy.linalg.expm(A), scipy.linalg.expm(-A) @ Y])

    def transport(self, old: Any, point: Any, vector: Any) -> Any:
        return self.projection(point, vector)

    def zero_vector(self, point: Any) -> Any:
        return np.zeros_like(point)

    def random_point(self) -> Any:
        X = np.linalg.qr(np.random.normal(size=(self._n, self._n))).Q.astype(self._dtype)
        return np.stack([X, X.T])

    def random_tangent_vector(self, point: Any) -> Any:
        vector = self.projection(point, np.random.normal(size=point.shape))
        return vector / self.norm(point, vector)

    def _multiplier(self, point: Any, vector: Any) -> Any:
        X, Y = point
        if point is not self._decomposed:
            self._decomposed, self._svds = point, (np.linalg.svd(X), np.linalg.svd(Y))
        (P, alpha, _), (_, beta, Qh) = self._svds
        C = P.conj().T @ (X @ vector[1] + vector[0] @ Y) @ Qh.conj().T
        return P @ (C / (alpha[:, None] ** 2 + beta**2)) @ Qh

    @staticmethod
    def _normal(pair: Any, multiplier: Any) -> Any:
        return np.stack([multiplier @ pair[1].conj().T, pair[0].conj().T @ multiplier])


def paper_recipe(Phi: Tensor, Psi: Tensor, watch: Watch, rule: str) -> None:
    """The paper's model problem in pymanopt's CG, with an analytic gradient. Always on the CPU."""
    target = torch.stack([Phi, Psi]).cpu().numpy()
    manifold = PaperManifold(len(Phi))

    @pymanopt.function.numpy(manifold)
    def cost(point: Any) -> float:
        difference = point - target
        watch(loss := float(np.vdot(difference, difference)))
        return loss

    gradient = pymanopt.function.numpy(manifold)(lambda point: 2 * (point - target))
    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    solver = pymanopt.optimizers.ConjugateGradient(
        beta_rule=rule, max_iterations=2000, min_gradient_norm=1e-3, verbosity=0
    )
    solver.run(problem, initial_point=np.stack([target[0], np.linalg.inv(target[0])]))
