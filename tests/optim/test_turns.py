"""Problems of a batch that need different kinds of round neither starve nor pay for each other."""

import numpy as np
import pytest
import torch
from solving import rotations, squares

import torch_biortho as tb
from torch_biortho._solver._turns import Turns
from torch_biortho._solver.methods import TrustRegion


def test_a_small_group_waits_for_a_large_one_but_not_for_ever():
    few = np.arange(101) == 0
    groups, turns = [np.zeros(101, dtype=bool), few, ~few], Turns()
    served = [turns.next_of(groups) is few for _ in range(100)]
    assert served[0]
    assert 5 <= sum(served) <= 15


@pytest.mark.no_kernels
def test_a_problem_s_evaluations_do_not_grow_with_its_batch(monkeypatch):
    """These crawl out to ill-conditioned minima, and are checked for a tail at different times."""

    def cost(X, Y, roots):
        volumes = X.slogdet()[1][:, None] + roots.slogdet()[1]
        return 1 + ((X[:, None] @ roots).norm(dim=3).log().sum(2) - volumes).mean(1)

    mixing = rotations(200, 4) * torch.logspace(0, 3, 4) @ rotations(200, 4)
    roots, X0 = mixing[:, None] * torch.randn(200, 2, 1, 4).exp(), rotations(200, 4)
    few = tb.minimize(cost, X0[:8], data=(roots[:8],), max_iter=101)
    checked, check = [], TrustRegion._check_outbound

    def spy(self, at, progress, jump, wanted):
        checked.extend(zip(at.index[wanted], progress.iterations[wanted]))
        return check(self, at, progress, jump, wanted)

    monkeypatch.setattr(TrustRegion, "_check_outbound", spy)
    many = tb.minimize(cost, X0, data=(roots,), max_iter=101)
    assert many.evaluations[:8].sum() < 1.1 * few.evaluations.sum()
    assert 200 < len(checked) < 1.1 * len(set(checked))


def test_one_problem_without_exact_products_leaves_the_others_theirs():
    def cost(X, Y, target, power):
        """Autograd's second derivative of the cusp is NaN for a power of 1.5."""
        cusp = (0 * X[:, 0, 0]).abs() ** power
        return squares((X - target).square()) + squares(Y) + cusp

    target, power = torch.randn(6, 3, 3).double(), torch.tensor([1.5, 2, 2, 2, 2, 2]).double()
    X0 = rotations(6, 3)
    mixed, sound = (
        tb.minimize(cost, X0[i:], data=(target[i:], power[i:]), method="trust-region")
        for i in (0, 1)
    )
    assert mixed.converged.all()
    assert mixed.hessian_products[0] < 3
    assert (mixed.evaluations[1:] <= sound.evaluations + 1).all()  # they shared the first model
