import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    script, config = ROOT / "experiments" / "paper.py", ROOT / "configs" / "paper-quick.toml"
    subprocess.run([sys.executable, script, config, "--runs", folder], check=True)
    return folder


def methane(runs):
    return json.loads((runs / "paper-plane-waves.json").read_text())["CH4"]


def test_the_quick_variant_of_the_papers_experiment(runs):
    paper, default = methane(runs)["gf_ex"], methane(runs)["default"]
    assert paper["gradient_norm"] < 1e-12 and paper["orthogonality"] < 1e-13
    assert abs(paper["energy"] - default["energy"]) < 1e-11
    assert len(list(runs.glob("paper-plane-waves-*.png"))) == 3


@pytest.mark.skipif(not all(map(shutil.which, ("pw.x", "mpirun"))), reason="needs Quantum ESPRESSO")
def test_the_quick_variant_agrees_with_quantum_espresso(runs):
    row = methane(runs)
    assert abs(row["gf_ex"]["energy"] - row["reference"]) < 1e-6
