"""The import in a fresh interpreter, and the two examples."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import trimesh
from matplotlib.image import imread

EXAMPLES = Path(__file__).parents[2] / "examples"

FIRST_USE = """
import sys
import torch_biortho as tb

extras = {"torch_biortho.shapes", "robust_laplacian", "potpourri3d", "matplotlib", "trimesh"}
assert not extras & set(sys.modules)
sys.modules["robust_laplacian"] = None
try:
    tb.shapes
except ImportError as error:
    print(error)
del sys.modules["robust_laplacian"]
print(tb.shapes.match.__name__)
"""


def test_import_is_lazy_and_says_what_to_install():
    run = subprocess.run([sys.executable, "-c", FIRST_USE], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    message, name = run.stdout.splitlines()
    assert 'pip install "torch-biortho[shapes]"' in message
    assert name == "match"


def run_example(name, *arguments):
    runpy.run_path(str(EXAMPLES / name))["main"]([str(each) for each in arguments])


def test_match_shapes_on_the_samples(tmp_path, capsys):
    run_example("match_shapes.py", "--out", tmp_path)
    printed = capsys.readouterr()
    assert float(re.search(r"geodesic error ([\d.]+)", printed.out)[1]) < 0.02
    assert "100%" in printed.err
    assert imread(tmp_path / "match.png").std() > 0.05


def test_match_shapes_on_given_files(tmp_path, found):
    paths = tmp_path / "a.obj", tmp_path / "b.ply"
    for mesh, path in zip((found.source, found.target), paths):
        trimesh.Trimesh(mesh.vertices, mesh.faces, process=False).export(path)
    run_example("match_shapes.py", *paths, "--out", tmp_path / "new")
    for name in ("source_to_target", "target_to_source"):
        assert (np.loadtxt(tmp_path / "new" / f"{name}.txt") == getattr(found, name)).mean() > 0.8


def test_paper_experiment_on_the_samples(tmp_path, capsys):
    run_example("paper_faust.py", "--stride", 50, "--out", tmp_path)
    errors = dict(re.findall(r"^([a-z, ]+?) +(0\.\d+)", capsys.readouterr().out, re.MULTILINE))
    assert len(errors) == 5
    assert float(errors["biorthogonal"]) < 0.05
    assert imread(tmp_path / "paper_faust.png").std() > 0.05


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("match_shapes.py", ["one.off"], "both SOURCE and TARGET"),
        ("match_shapes.py", ["missing.off", "other.off"], "missing.off"),
        ("paper_faust.py", [EXAMPLES], "has no tr_reg_001"),
    ],
)
def test_examples_explain_bad_arguments(capsys, name, arguments, cause):
    with pytest.raises(SystemExit) as stop:
        run_example(name, *arguments)
    assert stop.value.code
    assert cause in capsys.readouterr().err
