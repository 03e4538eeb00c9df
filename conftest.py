"""Settings shared by the tests and the docstring examples."""

import pytest
import torch

import torch_biortho as tb

# The suite runs one process a core.
torch.set_num_threads(1)

_FRONT_DOOR = ("test_minimize.py", "test_checks.py", "test_data.py")
# These use no kernel, or choose their own path.
_ONE_PATH = ("test_constrain", "test_devices", "test_kernels", "test_manifolds")


def pytest_addoption(parser):
    default = "cuda" if torch.cuda.is_available() else "cpu"
    parser.addoption("--device", default=default, help="device to test on (default: %(default)s)")


def pytest_configure(config):
    try:
        torch.empty(0, device=(device := config.getoption("--device")))
    except (AssertionError, RuntimeError) as error:
        raise pytest.UsageError(f"Cannot use {device}: {error}. Test on another DEVICE.") from None
    config.addinivalue_line("markers", "solver: runs again without the compiled kernels")
    config.addinivalue_line("markers", "no_kernels: would only repeat itself in that run")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        is_solver = item.path.parent.name in ("optim", "fmaps") or item.path.name in _FRONT_DOOR
        has_one_path = item.path.name.startswith(_ONE_PATH) or item.get_closest_marker("no_kernels")
        if is_solver and not has_one_path:
            item.add_marker("solver")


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
