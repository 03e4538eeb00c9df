"""Count, on any device, the operations that would make the host wait for a GPU."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# These return a Python value, size their result by their data, or read LAPACK's status.
_WAITING_OPERATORS = {
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "_local_scalar_dense",
    "_unique2",
    "allclose",
    "equal",
    "is_nonzero",
    "item",
    "linalg_eig",
    "linalg_lstsq",
    "linalg_matrix_exp",
    "linalg_pinv",
    "masked_select",
    "nonzero",
}
_INDEXING_OPERATORS = {"index", "index_put", "index_put_"}
# On the CPU these reach no operator.
_WAITING_METHODS = {"__array__", "cpu", "numpy", "tolist"}


class Synchronisations:
    """Inside ``with Synchronisations() as waits:``, each wait adds its name to `waits`, a list."""

    def __enter__(self):
        waits = []
        self.modes = [_Methods(waits), _Operators(waits)]
        for mode in self.modes:
            mode.__enter__()
        return waits

    def __exit__(self, *error):
        for mode in reversed(self.modes):
            mode.__exit__(*error)


class _Methods(TorchFunctionMode):
    def __init__(self, waits):
        super().__init__()
        self.waits = waits

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if getattr(func, "__name__", None) in _WAITING_METHODS:
            self.waits.append(func.__name__)
        return func(*args, **(kwargs or {}))


class _Operators(TorchDispatchMode):
    def __init__(self, waits):
        super().__init__()
        self.waits = waits

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name in _WAITING_OPERATORS or (name in _INDEXING_OPERATORS and _has_mask(args[1])):
            self.waits.append(name)
        return func(*args, **(kwargs or {}))


def _has_mask(indices):
    return any(index is not None and index.dtype == torch.bool for index in indices)
