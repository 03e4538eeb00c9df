"""The public surface, the layers, and the package as it is installed."""

import ast
import enum
import graphlib
import inspect
import os
import shutil
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torch_biortho as tb
from torch_biortho.geometry import _kernels

ROOT = Path(__file__).parents[1]
LAYERS = {
    "geometry": 0,
    "_solver": 1,
    "optim": 2,
    "_arguments": 2,
    "_autograd": 2,
    "_cost": 2.5,
    "_result": 2.5,
    "_checks": 3,
    "_minimize": 3,
    "nn": 3,
}
LAYERS |= {"fmaps": 4, "shapes": 5}


def public_names():
    for module in (tb, tb.optim, tb.nn, tb.fmaps, tb.shapes):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}.{name}".replace("torch_biortho", "tb"), value


def describe(name, value):
    if not callable(value):
        return f"{name} = {int(value)}" if isinstance(value, enum.Enum) else name
    signature = inspect.signature(value)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return f"{name}{inspect.Signature(bare)}"


def surface():
    for name, value in public_names():
        if isinstance(value, enum.EnumMeta):
            yield from (describe(f"{name}.{member.name}", member) for member in value)
            continue
        yield describe(name, value)
        ours = [c for c in getattr(value, "__mro__", ()) if c.__module__.startswith(tb.__name__)]
        for member in sorted({m for c in ours for m in vars(c) if not m.startswith("_")}):
            yield describe(f"{name}.{member}", getattr(value, member))


def test_the_public_names_and_signatures_are_those_listed():
    assert list(surface()) == (ROOT / "tests/public_api.txt").read_text().splitlines()


def test_every_public_name_has_an_example_and_a_line_in_the_manual():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for name, value in public_names():
        assert ">>>" in value.__doc__, name
        assert f"`{name}`" in page or f"`{name}(" in page, name


def imports():
    """For each module of the package, the modules that it imports, at any depth of its code."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "torch_biortho").rglob("*.py")
    }
    known = {name.removesuffix(".__init__") for name in paths}
    graph = {}
    for name, path in paths.items():
        graph[name.removesuffix(".__init__")] = found = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                members = {f"{base}.{alias.name}" for alias in node.names}
                found |= {member if member in known else base for member in members}
    return graph


def test_imports_run_one_way():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle
    del graph["torch_biortho"]
    for module, imported in graph.items():
        layer = module.split(".")[1]
        for other in (name for name in imported if name.startswith("torch_biortho")):
            below = other.split(".")[1]
            assert below == layer or LAYERS[below] < LAYERS[layer], f"{module} imports {other}"


def test_no_package_imports_the_private_modules_of_another():
    """A private module or package is for the package that holds it, with its sub-packages."""
    for module, imported in imports().items():
        for other in (name for name in imported if name.startswith("torch_biortho.")):
            holder, is_private, _ = other.rpartition("._")
            assert not is_private or f"{module}.".startswith(f"{holder}."), f"{module}: {other}"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def checkout(tmp_path):
    folder = tmp_path / "checkout"
    ignore = shutil.ignore_patterns("__pycache__", "*.so")
    shutil.copytree(ROOT / "torch_biortho", folder / "torch_biortho", ignore=ignore)
    for name in ("setup.cfg", "setup.py", "pyproject.toml", "MANIFEST.in", "README.md"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.mark.parametrize("route", ["wheel", "source archive", "git", "no compiler"])
def test_the_installed_core_runs_the_first_example_without_a_warning(route, checkout, tmp_path):
    pip, offline = (
        (sys.executable, "-m", "pip"),
        ("--no-deps", "--no-index", "--no-build-isolation"),
    )
    environment = {k: v for k, v in os.environ.items() if k != "TORCH_BIORTHO_KERNELS"}
    expected = next(iter(_kernels._builds()), "torch")
    # Compiling takes most of the time. All other tests run the optimised build.
    script = (checkout / "setup.py").read_text().replace("-O2", "-O0")
    if route != "wheel" and expected != "torch":
        script, expected = script.replace("BUILDS.items()", '[("baseline", [])]'), "baseline"
    (checkout / "setup.py").write_text(script)
    if route == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, checkout)
        (source,) = tmp_path.glob("*.whl")
    elif route == "source archive":
        run(sys.executable, "-m", "build", "--sdist", "--no-isolation", "-o", tmp_path, checkout)
        (source,) = tmp_path.glob("*.tar.gz")
    elif route == "no compiler":
        environment |= dict.fromkeys(("CC", "CXX"), str(tmp_path / "missing"))
        source, expected = checkout, "torch"
    else:
        git = ("git", "-c", "user.name=test", "-c", "user.email=test@localhost")
        for arguments in ("init", "add .", "commit --no-gpg-sign --message all"):
            run(*git, *arguments.split(), cwd=checkout)
        source = f"git+{checkout.as_uri()}"
    run(*pip, "install", *offline, "--target", site := tmp_path / "site", source, env=environment)

    example = (ROOT / "README.md").read_text("utf-8").split("```python\n")[1].split("```")[0]
    extras = ["matplotlib", "potpourri3d", "robust_laplacian", "sklearn", "tqdm", "trimesh"]
    program = (
        f"import sys; sys.modules.update(dict.fromkeys({extras}))\n{example}\n"
        "assert tb.fmaps.solve(torch.eye(2), 2 * torch.eye(2)).converged\n"
        "assert tb.minimize(lambda X, Y: (X - 2).square().sum(), torch.eye(1)).converged\n"
        f"assert tb.kernels_in_use() == {expected!r}\n"
        "print(tb.__file__)"
    )
    path = os.pathsep.join([str(site), *filter(None, [os.environ.get("PYTHONPATH")])])
    options = {"cwd": tmp_path, "env": environment | {"PYTHONPATH": path}}
    assert run(sys.executable, "-W", "error", "-c", program, **options).startswith(str(site))
    assert (site / "torch_biortho/py.typed").exists()
    assert (site / "torch_biortho/shapes/_formats/ply.py").exists()
