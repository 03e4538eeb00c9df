"""A second device that has values, for code that must read them: solvers cannot run on `meta`.

Its tensors report the device `meta` and hold CPU data. As on CUDA, they refuse to mix with CPU
tensors other than scalars and indices, and reach NumPy only through a copy to the CPU.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
_MAY_MIX = ("copy_", "index", "index_put_")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "dtype": values.dtype, "device": DEVICE}
        tensor = cls._make_wrapper_subclass(cls, values.shape, **layout)
        tensor.values_on_cpu = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("Use Remote tensors inside `with RemoteDevice():`")


class RemoteDevice(TorchDispatchMode):
    """Counts the copies to the CPU and the other reads of a value, in `reads`."""

    def __init__(self):
        super().__init__()
        self.reads = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.overloadpacket.__name__, dict(kwargs or {})
        if name == "_efficientzerotensor":  # it has no memory, and only torch's dispatcher knows
            func = torch.ops.aten.zeros.default
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        from_remote = any(isinstance(t, Remote) for t in tensors)
        if from_remote and name not in _MAY_MIX and any(t.ndim and t.is_cpu for t in tensors):
            raise RuntimeError(f"{func} got tensors on different devices")
        to_remote = from_remote
        if kwargs.get("device") is not None:
            to_remote, kwargs["device"] = kwargs["device"] == DEVICE, torch.device("cpu")
        self.reads += from_remote and (
            not to_remote or name in ("_local_scalar_dense", "equal", "_linalg_eigh")
        )
        plain_args, kwargs = tree_map_only(Remote, lambda t: t.values_on_cpu, (args, kwargs))
        result = func(*plain_args, **kwargs)
        if name.endswith("_"):
            return args[0]
        return tree_map_only(torch.Tensor, Remote, result) if to_remote else result
