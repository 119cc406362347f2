"""Between a `Functional` and the settings that stand for it in a PySCF mean-field object."""

from typing import Any

import numpy as np
from pyscf import dft
from pyscf.scf.dispersion import parse_disp

from gfjax._support.errors import InputError
from gfjax.dft.xc import Functional
from gfjax.dft.xc.names import Expansion, expand, find_vv10, readable


def functional_of(mf: Any) -> Functional:
    """What `xc`, `omega`, `nlc` and `disp` mean together."""
    if not isinstance(mf, dft.rks.KohnShamDFT):
        return Functional("hf", disp=mf.disp)
    functional = Functional(mf.xc, omega=mf.omega or None, nlc=mf.nlc, disp=mf.disp)
    if mf.omega == 0 and functional.omega:
        raise InputError(
            "With omega = 0, PySCF screens the semilocal exchange but not the exact one; give a "
            "positive omega, or another functional."
        )
    return functional


def apply_functional(mf: Any, functional: Functional) -> None:
    """Set `omega`, `nlc` and `disp` wherever the functional departs from the name in `mf.xc`."""
    is_kohn_sham = isinstance(mf, dft.rks.KohnShamDFT)
    name, wanted = readable(mf.xc) if is_kohn_sham else "hf", functional.dispersion
    method, version, three_body = parse_disp(name, mf.disp or None)
    present = None if version is None or mf.disp == 0 else (version, method, three_body)
    if wanted != present:
        mf.disp = False if wanted is None else str(wanted)
    if not is_kohn_sham:
        return
    mf.xc = name
    if functional.vv10 != find_vv10(name, mf.nlc):
        mf.nlc = "vv10" if functional.has_vv10 else False
    if functional.host_omega is not None and expand(name).omega not in (0, functional.omega):
        mf.omega = functional.omega


def hand_back(mf: Any, functional: Functional) -> None:
    """Make a blank copy evaluate `functional`, whose weights may no longer be those of its name."""
    if isinstance(mf, dft.rks.KohnShamDFT):
        mf.xc = _spelled_out(functional, readable(mf.xc))
    apply_functional(mf, functional)
    # PySCF looks here first, so its energy needs no package beyond the one that gfjax uses.
    mf.scf_summary = {}
    if functional.dispersion is not None:
        mf.scf_summary["dispersion"] = functional.dispersion.evaluate(mf.mol)[0]


def _spelled_out(functional: Functional, name: str) -> str:
    """`name` if it means this functional; else its weighted parts, as PySCF reads them."""
    weights = dict(zip(functional.parts, np.asarray(functional.weights).tolist(), strict=True))
    screened = (functional.long_range_exchange, functional.short_range_exchange)
    long, short = (0.0 if x is None else float(x) for x in screened)
    actual = Expansion(float(functional.exact_exchange), weights, long, short)
    rounding = max(float(np.finfo(functional.weights.dtype).eps), 1e-14)

    def means_it(text: str) -> bool:
        terms, found = actual.terms, expand(text).terms
        return all(abs(terms.get(k, 0) - found.get(k, 0)) <= rounding for k in terms | found)

    def written(terms: dict[str, float]) -> str:
        return "".join(f"{w:+.15f}*{part}" for part, w in terms.items() if w).lstrip("+")

    if means_it(name):
        return name
    # Some parts bring exact exchange with them.
    own = expand(written(weights)).terms if any(weights.values()) else {}
    reach = f"({functional.omega:.15f})"
    exact = {"HF": "HF", "LR_HF": f"LR_HF{reach}", "SR_HF": f"SR_HF{reach}"}
    text = written({word: actual.terms[k] - own.get(k, 0) for k, word in exact.items()} | weights)
    if not means_it(text):
        raise InputError(f"PySCF has no name for {actual}; solve with a named functional.")
    return text
