import json
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_the_quick_variant_of_the_papers_experiment(tmp_path):
    script, config = ROOT / "experiments" / "paper.py", ROOT / "configs" / "paper-quick.toml"
    subprocess.run([sys.executable, script, config, "--runs", tmp_path], check=True)
    row = json.loads((tmp_path / "paper-plane-waves.json").read_text())["CH4"]
    paper, default = row["gf_ex"], row["default"]
    assert paper["gradient_norm"] < 1e-12 and paper["orthogonality"] < 1e-13
    assert abs(paper["energy"] - default["energy"]) < 1e-11
    if "reference" in row:  # Quantum ESPRESSO is installed
        assert abs(paper["energy"] - row["reference"]) < 1e-6
    assert len(list(tmp_path.glob("paper-plane-waves-*.png"))) == 3
