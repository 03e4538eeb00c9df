import runpy
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "autoencoder.py"


def test_the_encoder_undoes_the_decoder_and_the_twin_does_not(tmp_path, device):
    image = pytest.importorskip("matplotlib.image")
    pytest.importorskip("sklearn")
    main = runpy.run_path(str(EXAMPLE))["main"]
    scores = main(["--epochs", "8", "--out", str(tmp_path / "new"), "--device", str(device)])
    assert scores["biorthogonal"].inconsistency < 1e-4
    assert scores["penalty"].inconsistency > 1e-2
    assert scores["biorthogonal"].loss < 1.2 * scores["PCA"].loss
    assert image.imread(tmp_path / "new" / "autoencoder.png").std() > 0
