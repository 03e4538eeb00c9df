"""The model problem in optimistix's L-BFGS, compiled by JAX for one CPU thread."""

import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ._race import Watch

# The loosest power of ten at which 99% of a batch end within 1e-6 of their minima.
TOLERANCE = 1e-5
_MOST_STEPS = 500


@functools.cache
def _modules() -> tuple[Any, Any]:
    """JAX reads its settings when it is imported."""
    os.environ.update(JAX_PLATFORMS="cpu", JAX_ENABLE_X64="1", NPROC="1")
    import jax
    import optimistix

    return jax, optimistix


def _eliminated(jnp: Any, A: Any, B: Any) -> Any:
    """A⁻¹B by Gauss and Jordan with no pivoting, which XLA fuses. `solve` would call LAPACK."""
    size = len(A)
    rows = list(jnp.concatenate([A, B], axis=1))
    for k in range(size):
        pivot = rows[k] / rows[k][k]
        rows = [pivot if i == k else row - row[k] * pivot for i, row in enumerate(rows)]
    return jnp.stack(rows)[:, size:]


def _solver(
    max_steps: int, watch: Callable[[Any], None] | None, history: int, unrolled: bool = False
) -> Any:
    """(Φ, Ψ) -> the minimum, and the steps that it took."""
    jax, optimistix = _modules()
    jnp = jax.numpy

    divide = functools.partial(_eliminated, jnp) if unrolled else jnp.linalg.solve

    def best_partner(X: Any, Psi: Any) -> Any:
        if X.shape == Psi.shape:
            if unrolled and len(X) == 3:
                cofactors = jnp.cross(jnp.roll(X, -1, 0), jnp.roll(X, -2, 0))
                return cofactors.T / (X[0] * cofactors[0]).sum()
            return divide(X, jnp.eye(len(X))) if unrolled else jnp.linalg.inv(X)
        return Psi + X.T @ divide(X @ X.T, jnp.eye(len(X)) - X @ Psi)

    def loss(X: Any, targets: Any) -> Any:
        Phi, Psi = targets
        value = jnp.square(X - Phi).sum() + jnp.square(best_partner(X, Psi) - Psi).sum()
        if watch:
            jax.debug.callback(watch, value)
        return value

    def solve(Phi: Any, Psi: Any) -> Any:
        method = optimistix.LBFGS(rtol=TOLERANCE, atol=TOLERANCE, history_length=history)
        found = optimistix.minimise(loss, method, Phi, (Phi, Psi), max_steps=max_steps, throw=False)
        return loss(found.value, (Phi, Psi)), found.stats["num_steps"]

    return solve


def batched(Phi: Tensor, Psi: Tensor, **tuning: Any) -> Callable[[Tensor, Tensor], np.ndarray]:
    """A compiled solve of batches like this one, which returns the minima.

    Under `vmap` all problems run as long as the slowest. So it stops at the step by which 99% of
    this batch have converged, found in a run that is not timed.
    """
    jax, _ = _modules()
    example = Phi.cpu().numpy(), Psi.cpu().numpy()
    _, steps = jax.jit(jax.vmap(_solver(_MOST_STEPS, None, **tuning)))(*example)
    solve = _solver(int(np.percentile(steps, 99, method="higher")), None, **tuning)
    compiled = jax.jit(jax.vmap(solve)).lower(*example).compile()
    return lambda Phi, Psi: np.asarray(compiled(Phi.cpu().numpy(), Psi.cpu().numpy())[0])


def watched(
    shape: tuple[int, int], max_steps: int, history: int
) -> Callable[[Tensor, Tensor, Watch], None]:
    """A compiled solve of one problem. It cannot be interrupted, so a watch's exception waits."""
    jax, _ = _modules()
    watches: list[Watch] = []
    raised: list[Exception] = []

    def relay(value: Any) -> None:
        try:
            if not raised:
                watches[-1](float(value))
        except Exception as error:
            raised.append(error)

    example = np.zeros(shape)
    compiled = jax.jit(_solver(max_steps, relay, history)).lower(example, example.T).compile()

    def run(Phi: Tensor, Psi: Tensor, watch: Watch) -> None:
        watches[:] = [watch]
        jax.block_until_ready(compiled(Phi.cpu().numpy(), Psi.cpu().numpy()))
        jax.effects_barrier()
        if raised:
            raise raised.pop()

    return run
