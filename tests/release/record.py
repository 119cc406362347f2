"""Record a release: its interface, and folders that it wrote.

With a checkout of the release in CHECKOUT, run this file by its path:

    PYTHONPATH=CHECKOUT python tests/release/record.py
"""

import contextlib
import json
import os
import shutil
from pathlib import Path

from interface import interface

import gfjax
from gfjax.cli import main

HARTREE_FOCK = '[problem]\nbasis = "{}"\nxc = "hf"\ndensity_fit = false\n'
TRAINING = "[training]\nupdates = 8\nhorizon = 3\nbatch = 2\nvalidate_every = 4\n"
CONFIGS = {
    "run": 'molecule = "NH2"\n[problem]\nbasis = "sto-3g"\nxc = "lda,vwn"\ngrid_level = 0\n',
    "smeared": f'molecule = "LiH"\n{HARTREE_FOCK.format("sto-3g")}smearing = 0.05\n',
    "search": f'molecule = "h4.xyz"\n{HARTREE_FOCK.format("sto-3g")}unrestricted = true\n'
    "[solver]\nsearch = true\nbudget = 4\n",
    "sweep": f'molecule = "H2"\nscheme = ["lbfgs", "gf-ex"]\n{HARTREE_FOCK.format("6-31g")}',
    "train": f'molecules = ["LiH"]\nscheme = "gf-ex"\n{HARTREE_FOCK.format("sto-3g")}{TRAINING}'
    'trainable = ["auxiliary", "step"]\n',
}


def record():
    for name, text in CONFIGS.items():
        Path(f"{name}.toml").write_text(text)
    Path("h4.xyz").write_text("4\n\nH 0 0 0\nH 0 0 1.9\nH 0 0 4\nH 0 0 6.2\n")
    text = json.dumps(interface()).replace("]], ", "]],\n").replace('"], "', '"],\n"')
    Path("interface.json").write_text(f"{text}\n")

    for name in ("run", "smeared"):  # unfinished, with how they ended in the release
        assert main(["run", f"{name}.toml", "--max-steps", "3", "--output", name]) == 1
        assert main(["run", f"{name}.toml", "--output", "whole"]) == 0
        shutil.move("whole/history.csv", f"{name}-history.csv")
        shutil.move("whole/result.json", f"{name}-result.json")
        shutil.rmtree("whole")
    assert main(["run", "search.toml", "--output", "search"]) == 0
    assert main(["sweep", "sweep.toml", "--output", "sweep"]) == 0

    assert main(["train", "train.toml", "--output", "whole"]) == 0
    shutil.move("whole/curve.csv", "train-curve.csv")
    shutil.rmtree("whole")
    with contextlib.redirect_stderr(_StopsAfterAnUpdate()):
        assert main(["train", "train.toml", "--output", "train"]) == 130
    for path in (*Path().rglob(".lock"), *Path().rglob("*.png")):
        path.unlink()


class _StopsAfterAnUpdate:
    """Stands in for standard error, and presses Ctrl-C when the row of update 4 is shown."""

    def write(self, text):
        if text.split()[:1] == ["4"]:
            raise KeyboardInterrupt

    def flush(self):
        pass


if __name__ == "__main__":
    os.environ["JAX_COMPILATION_CACHE_DIR"] = ""
    folder = Path(__file__).parent / "data" / gfjax.__version__
    folder.mkdir()  # a release is recorded once
    with contextlib.chdir(folder):
        record()
