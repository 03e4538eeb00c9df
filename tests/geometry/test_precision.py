"""The guard sees each of torch's ways to turn on TF32 or bfloat16 products."""

import pytest
import torch
from torch import backends

from torch_biortho.geometry._precision import working_dtype

CUDA, CPU = torch.device("cuda"), torch.device("cpu")
HAS_SETTING_FOR_EACH_BACKEND = hasattr(backends, "fp32_precision")


@pytest.fixture(autouse=True)
def _default_precision():
    def reset():
        torch.set_float32_matmul_precision("highest")
        if HAS_SETTING_FOR_EACH_BACKEND:
            for level in (backends, backends.cuda.matmul, backends.mkldnn.matmul):
                level.fp32_precision = "none"

    reset()
    yield
    reset()


def widened_on():
    return {d for d in (CUDA, CPU) if working_dtype(torch.float32, d) == torch.float64}


def test_nothing_is_widened_by_default():
    assert widened_on() == set()


def test_allow_tf32():
    backends.cuda.matmul.allow_tf32 = True
    assert CUDA in widened_on()
    assert working_dtype(torch.complex64, CUDA) == torch.complex128


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_matmul_precision(precision):
    torch.set_float32_matmul_precision(precision)
    assert widened_on() == {CUDA, CPU}


@pytest.mark.skipif(not HAS_SETTING_FOR_EACH_BACKEND, reason="needs torch 2.9")
@pytest.mark.parametrize(
    ("level", "precision", "devices"),
    [
        (lambda: backends, "tf32", {CUDA, CPU}),
        (lambda: backends, "ieee", set()),
        (lambda: backends.cuda.matmul, "tf32", {CUDA}),
        (lambda: backends.mkldnn.matmul, "bf16", {CPU}),
    ],
)
def test_fp32_precision(level, precision, devices):
    level().fp32_precision = precision
    assert widened_on() == devices
