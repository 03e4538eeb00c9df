"""These tests run on the CPU, in every build that it has."""

import pytest
from kernel_inputs import BUILDS, CPU, SWITCH

import torch_biortho as tb


@pytest.fixture(autouse=True)
def _needs_kernels():
    """With the switch set to a build, a missing build is an error."""
    if tb.kernels_in_use() == "torch":
        pytest.skip("torch does their work")


@pytest.fixture
def device():
    return CPU


@pytest.fixture(params=BUILDS)
def build(request, monkeypatch):
    monkeypatch.setenv(SWITCH, request.param)
    return request.param
