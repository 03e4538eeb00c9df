"""Settings shared by the tests and the docstring examples."""

import pytest
import torch

import torch_biortho as tb

# The suite runs one process a core.
torch.set_num_threads(1)


def pytest_addoption(parser):
    default = "cuda" if torch.cuda.is_available() else "cpu"
    parser.addoption("--device", default=default, help="device to test on (default: %(default)s)")


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(autouse=True)
def _seeded_on_device(device):
    """Seed each test, and have it create its tensors on the device under test."""
    torch.manual_seed(0)
    if device.type == "cpu":
        yield
    else:
        with device:
            yield


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    import geoopt

    doctest_namespace.update(torch=torch, geoopt=geoopt, tb=tb)
