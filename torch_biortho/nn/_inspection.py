"""Measure and repair every pair in a model or a checkpoint."""

from collections.abc import Mapping, MutableMapping
from typing import Any, TypeVar

import geoopt
import torch
from torch import Tensor, nn

from ..geometry import Biorthogonal, has_values, is_feasible, residual, shape_fault
from ._parametrization import originals, parametrization_of
from ._weights import gather, widen

T = TypeVar("T", bound=nn.Module | MutableMapping[str, Any])


@torch.no_grad()
def residuals(model: nn.Module | Mapping[str, Any]) -> dict[str, float]:
    """max|XY − I| of each pair in a model, by name: layers, ``tb.parameter``, parametrizations.

    A tied pair appears once, and one on the meta device reads NaN. Under FSDP2, call this on every
    rank. Given a ``state_dict``, it reports the pairs of layers that are not parametrized.

    Example:
        >>> model = torch.nn.Sequential(tb.nn.BiorthogonalLinear.from_weights(torch.eye(2, 3)))
        >>> tb.nn.residuals(model)
        {'0.pair': 0.0}
    """
    pairs = _stored_pairs(model)
    if isinstance(model, nn.Module):
        pairs |= _parametrized_pairs(model)
    return {
        name: float(residual(pair).amax()) if has_values(pair) else float("nan")
        for name, pair in pairs.items()
    }


@torch.no_grad()
def repair(model: T) -> T:
    """Restore XY = I for each pair in a model or a ``state_dict``, in place, and return it.

    It keeps X, and so what each layer's ``forward`` computes, and moves Y as little as it can. Only
    an X that has lost rank is changed. Feasible and parametrized pairs stay as they are.

    A layer's ``load_state_dict`` does this by itself, with a warning, if the error E = XY − I is
    over 1e-3 and averaging explains it: every entry of E is below 1 in size, the root mean square
    of its singular values is below 0.5, and the mean of its diagonal is below 0.2.

    Example:
        >>> layer = tb.nn.BiorthogonalLinear(5, 3)
        >>> average = torch.optim.swa_utils.AveragedModel(layer)
        >>> for _ in range(3):
        ...     layer.reset_parameters()
        ...     average.update_parameters(layer)
        >>> tb.nn.residuals(tb.nn.repair(average))["module.pair"] < 1e-5
        True
    """
    pairs = {name: pair for name, pair in _stored_pairs(model).items() if has_values(pair)}
    for name, pair in pairs.items():
        if not pair.isfinite().all():
            raise ValueError(
                f'"{name}" contains NaN or inf, which cannot be repaired. Go back to a finite '
                "checkpoint, or call the layer's reset_parameters()."
            )
    for name, pair in pairs.items():
        if is_feasible(pair).all():
            continue
        repaired = Biorthogonal().projx(widen(pair)).to(pair.dtype)
        if isinstance(model, nn.Module):
            pair.copy_(repaired)
        else:  # a state_dict's tensors may be those of a live model
            model[name] = repaired
    return model


def _stored_pairs(model: Any) -> dict[str, Tensor]:
    if isinstance(model, nn.Module):
        return {
            name: parameter
            for name, parameter in model.named_parameters()
            if geoopt.ismanifold(getattr(parameter, "manifold", None), Biorthogonal)
        }
    if not isinstance(model, Mapping):
        raise TypeError(
            f"Expected an nn.Module or its state_dict, but got {type(model).__name__}. "
            "For one pair, use Biorthogonal().check_point_on_manifold and projx."
        )
    for name, value in model.items():
        if isinstance(value, Mapping) and _stored_pairs(value):
            raise ValueError(f"The pairs are one level down. Pass checkpoint[{name!r}] instead.")
    return {
        name: value
        for name, value in model.items()
        if str(name).rpartition(".")[2] == "pair"
        and isinstance(value, Tensor)
        and not shape_fault(value.shape, name)
    }


def _parametrized_pairs(model: nn.Module) -> dict[str, Tensor]:
    pairs = {}
    for prefix, module in model.named_modules():
        for name in getattr(module, "parametrizations", ()):
            if parametrization := parametrization_of(module, name):
                parts = map(gather, originals(module, name))
                pairs[f"{prefix}.{name}".lstrip(".")] = parametrization(*parts)
    return pairs
