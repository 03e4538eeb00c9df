"""Settings shared by the tests and the docstring examples."""

import collections
import gc
import os

import pytest
import torch

import torch_biortho as tb

# The suite runs one process a core. Its workers and their children inherit the variable, without
# which NumPy's idle threads spin on the other core.
torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")

_FRONT_DOOR = ("test_minimize.py", "test_checks.py", "test_data.py")
# These use no kernel, or choose their own path.
_ONE_PATH = ("test_constrain", "test_devices", "test_manifolds")
# These repeat long solves for each method and dtype, though all methods share the code under test.
_GRIDS = ("test_divergence.py", "test_promise.py", "test_learning.py")
_NAMED_METHODS = ("cg", "lbfgs", "trust-region")


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the slow variants")
    default = "cuda" if torch.cuda.is_available() else "cpu"
    parser.addoption("--device", default=default, help="device to test on (default: %(default)s)")


def pytest_configure(config):
    try:
        torch.empty(0, device=(device := config.getoption("--device")))
    except (AssertionError, RuntimeError) as error:
        raise pytest.UsageError(f"Cannot use {device}: {error}. Test on another DEVICE.") from None
    config.addinivalue_line("markers", "solver: runs again without the compiled kernels")
    config.addinivalue_line("markers", "no_kernels: would only repeat itself in that run")
    config.addinivalue_line("markers", "thorough: a slow variant of a test, for --thorough alone")


def _without_repeats(items):
    """In a grid, a named method takes one dtype, in turns. The default method takes them all."""
    cells = collections.defaultdict(list)
    for item in items:
        given = item.callspec.params if hasattr(item, "callspec") else {}
        method = getattr(given.get("solver"), "_method", given.get("method"))
        if item.path.name in _GRIDS and method in _NAMED_METHODS and "dtype" in given:
            others = repr([value for name, value in given.items() if name != "dtype"])
            cells[item.originalname, others].append(item)
    repeats = {item for cell in cells.values() for item in cell}
    repeats -= {cell[turn % len(cell)] for turn, cell in enumerate(cells.values())}
    return [item for item in items if not (item in repeats or item.get_closest_marker("thorough"))]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if not config.getoption("--thorough"):
        items[:] = _without_repeats(items)
    for item in items:
        is_solver = item.path.parent.name in ("optim", "fmaps") or item.path.name in _FRONT_DOOR
        has_one_path = item.path.name.startswith(_ONE_PATH) or item.get_closest_marker("no_kernels")
        if is_solver and not has_one_path:
            item.add_marker("solver")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all of torch and of the test items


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
