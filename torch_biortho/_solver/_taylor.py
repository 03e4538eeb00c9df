"""How well the solver's own models predict the loss."""

import numpy as np
import torch
from torch import Tensor

from ._iterate import ROUNDINGS, Iterate
from ._modes import Modes
from ._objective import Objective, Values
from ._problem import Problem
from ._rows import Numbers, column, dot, read
from .methods import Hessian


def taylor_errors(
    objective: Objective, ambient: Values, steps: Numbers, order: int
) -> tuple[Numbers, Numbers, tuple[int, ...]]:
    """The errors of the model of this order, along the tangent part of one vector a parameter.

    Returns the errors (directions, steps, rows), what rounding can explain of them, and the
    batch's shape. The first direction moves all parameters. If there are several, each then moves
    alone, or one that matters little to the loss could hide its faults behind the others.
    """
    with (modes := Modes(objective.parameters)).solver():
        problem = Problem(objective, modes, "euclidean")
        x, loss, egrad = problem.start()
        at = Iterate(problem, problem.space, x, read(loss)[0], egrad)
        at.begin()
        parts = [
            space.flat(ambient[block.parameter].to(space.dtype), problem.rows)
            for block, space in zip(problem.blocks, problem.spaces)
        ]
        directions = []
        for part in parts:
            alone = torch.cat([p if p is part else torch.zeros_like(p) for p in parts], 1)
            a = at.space.project(x, alone)
            directions.append(a / at.space.speed(x, a).unsqueeze(1))
        if len(directions) > 1:
            directions.insert(0, torch.stack(directions).sum(0))
        errors, rounding = zip(*(_errors_along(at, a, steps, order) for a in directions))
        return np.stack(errors), np.stack(rounding), problem.shape


def _errors_along(at: Iterate, a: Tensor, steps: Numbers, order: int) -> tuple[Numbers, Numbers]:
    problem, t = at.problem, steps[:, None]
    everyone = np.ones(problem.rows, dtype=bool)
    slope, curvature = read(dot(at.differential, a))[0] / at.scale, np.zeros(problem.rows)
    curvature_error = np.zeros(problem.rows)
    if order == 2:
        for exact in (True, False):  # as the solver turns to differences where autograd fails
            hessian = Hessian(at, exact, np.zeros(problem.rows), 1)
            curvature = read(dot(hessian(a, everyone), a))[0] / at.scale
            if np.isfinite(curvature).all():
                break
        # A difference of gradients keeps half of their digits.
        curvature_error = hessian.step * (at.reach + np.abs(curvature))
    points = (at.space.follow(at.x, a * column(everyone * step, a)) for step in steps)
    losses = np.stack([read(problem.evaluate(p, at.index, everyone)[0])[0] for p in points])
    # Rounding grows with the step, which shows where the loss and its gradient start at zero.
    growth = ROUNDINGS * problem.loss_eps * t * (np.abs(slope) + np.abs(curvature))
    return (
        np.abs(losses - at.loss - t * slope - t * t * curvature / 2),
        at.rounding + growth + t * t * curvature_error,
    )
