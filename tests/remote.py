"""A second device that has values, for code that must read them: solvers cannot run on `meta`.

Its tensors report the device `meta` and hold CPU data. As on CUDA, they refuse to mix with CPU
tensors other than scalars and indices, and reach NumPy only through a copy to the CPU.
"""

import collections

import torch
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("meta")
_MAY_MIX = ("copy_", "index", "index_put_")
_READING = (
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2"),
    *("_linalg_eigh", "_linalg_svd", "_linalg_check_errors"),
)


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


def _unwrapped(value, tensors):
    """On the CPU, noting each tensor. torch's pytree would take most of a test's time."""
    if isinstance(value, torch.Tensor):
        tensors.append(value)
        return value.values_on_cpu if type(value) is Remote else value
    if isinstance(value, (list, tuple)):
        return type(value)([_unwrapped(item, tensors) for item in value])
    return value


class RemoteDevice(TorchDispatchMode):
    """Counts what makes the host wait: `reads` of a value, and `uploads` that block.

    `dtypes` are those that the device has held, and `calls` the operators that it has run.
    """

    @classmethod
    def _should_skip_dynamo(cls):
        """Nothing here is compiled, and torch's guard against that takes a sixth of the time."""
        return False

    def __init__(self):
        super().__init__()
        self.reads = self.uploads = 0
        self.dtypes, self.calls = set(), collections.Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, tensors = func.overloadpacket.__name__, []
        if name == "_efficientzerotensor":  # it has no memory, and only torch's dispatcher knows
            func = torch.ops.aten.zeros.default
        plain = [_unwrapped(value, tensors) for value in args]
        kwargs = {key: _unwrapped(value, tensors) for key, value in (kwargs or {}).items()}
        on_host = [t for t in tensors if type(t) is not Remote]
        to_remote = from_remote = len(on_host) < len(tensors)
        if from_remote and on_host and name not in _MAY_MIX and any(t.ndim for t in on_host):
            raise RuntimeError(f"{func} got tensors on different devices")
        if kwargs.get("device") is not None:
            to_remote, kwargs["device"] = kwargs["device"] == DEVICE, torch.device("cpu")
        is_masked = name.startswith("index") and any(t.dtype == torch.bool for t in tensors[1:])
        fills_host = name == "copy_" and args[0].is_cpu
        self.reads += from_remote and (not to_remote or name in _READING or is_masked or fills_host)
        if to_remote and on_host and name in ("_to_copy", *_MAY_MIX) and not fills_host:
            is_async = kwargs.get("non_blocking") or (name == "copy_" and args[2:] == (True,))
            self.uploads += not is_async
        result = func(*plain, **kwargs)
        if to_remote:
            self.calls[name] += 1
        if name.endswith("_"):
            return args[0]
        return self._on_device(result) if to_remote else result

    def _on_device(self, value):
        if isinstance(value, torch.Tensor):
            self.dtypes.add(value.dtype)
            return Remote(value)
        if isinstance(value, (list, tuple)):
            return type(value)([self._on_device(item) for item in value])
        return value
