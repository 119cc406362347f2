"""Expand a functional's name, as PySCF reads it, into weighted parts."""

import functools
import math
import re
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from gfjax._support.errors import InputError, suggestion
from gfjax.dft.xc import correlation, exchange
from gfjax.dft.xc.density import Density, Field

# The keys of both tables are libxc's names.
PARTS: dict[str, Callable[[Density], Field]] = {
    "LDA_X": exchange.slater,
    "GGA_X_PBE": exchange.pbe,
    "GGA_X_B88": exchange.b88,
    "LDA_C_VWN": correlation.vwn5,
    "LDA_C_VWN_RPA": correlation.vwn_rpa,
    "LDA_C_PZ": correlation.pz81,
    "LDA_C_PZ_MOD": correlation.pz81_modified,
    "LDA_C_PW": correlation.pw92,
    "LDA_C_PW_MOD": correlation.pw92_modified,
    "GGA_C_PBE": correlation.pbe,
    "GGA_C_LYP": correlation.lyp,
}
_B3LYP = {"HF": 0.2, "LDA_X": 0.08, "GGA_X_B88": 0.72, "GGA_C_LYP": 0.81}
_MIXTURES = {
    "HYB_GGA_XC_PBEH": {"HF": 0.25, "GGA_X_PBE": 0.75, "GGA_C_PBE": 1.0},
    "HYB_GGA_XC_B3LYP": _B3LYP | {"LDA_C_VWN_RPA": 0.19},
    "HYB_GGA_XC_B3LYP5": _B3LYP | {"LDA_C_VWN": 0.19},
}
_COMMON = ("lda,vwn", "lda,pz", "lda,pw", "svwn", "pbe", "blyp", "pbe0", "b3lyp", "b3lyp5", "hf")
_REMEDY = f"Use one of {', '.join(map(repr, _COMMON))}, or pass a JAX function."


class Expansion(NamedTuple):
    exact_exchange: float
    weights: dict[str, float]

    def __str__(self) -> str:
        terms = {"HF": self.exact_exchange} | self.weights
        words = [part if w == 1 else f"{w:.12g} {part}" for part, w in terms.items() if w]
        return " + ".join(words).replace("+ -", "- ")


def expand(name: str) -> Expansion:
    """Return the fraction of exact exchange and the weight of each of PARTS in `name`."""
    from pyscf.dft import libxc

    # PySCF's parser strips these suffixes silently.
    if re.search(r"-d[234]|[-_]3c$", name.replace(" ", ""), re.IGNORECASE):
        raise _unsupported(name, "it has a dispersion correction")
    try:
        (short_range, long_range, omega), terms = libxc.parse_xc(name)
    except NotImplementedError:
        raise _unsupported(name, "PySCF does not implement it") from None
    except (KeyError, ValueError, IndexError, AssertionError):
        hint = suggestion(name, (*_COMMON, "lda", "lda,pz_mod", "lda,pw_mod", "lda,vwn_rpa"))
        raise InputError(f"Unknown functional {name!r}.{hint} {_REMEDY}") from None
    if omega != 0 or short_range != long_range:
        raise _unsupported(name, "it is range-separated")

    totals: dict[str, float] = defaultdict(float, HF=float(short_range))
    for code, weight in terms:
        key = _libxc_names().get(int(code))
        if key is None:
            raise InputError(f"Unknown functional {name!r}: libxc has no id {code}. {_REMEDY}")
        if key not in PARTS and key not in _MIXTURES:
            raise _unsupported(name, _obstacle(key, int(code)))
        for part, share in _MIXTURES.get(key, {key: 1.0}).items():
            totals[part] += weight * share
    if not all(map(math.isfinite, totals.values())):
        raise InputError(f"The functional {name!r} has a non-finite weight. Use finite numbers.")
    if not any(totals.values()):
        raise InputError(f"The functional {name!r} is empty. {_REMEDY}")
    return Expansion(totals["HF"], {part: totals[part] for part in PARTS if totals[part]})


@functools.cache
def _libxc_names() -> dict[int, str]:
    from pyscf.dft import libxc

    return {int(code): key for key, code in libxc.available_libxc_functionals().items()}


def _obstacle(key: str, code: int) -> str:
    from pyscf.dft import libxc

    if "MGGA" in key:
        return f"{key} is a meta-GGA"
    if libxc.is_nlc(str(code)):
        return f"{key} has non-local (VV10) correlation"
    if key.startswith("HYB") and libxc.rsh_coeff(str(code))[0] != 0:
        return f"{key} is range-separated"
    return f"gfjax does not implement {key}"


def _unsupported(name: str, reason: str) -> InputError:
    return InputError(f"The functional {name!r} is not supported: {reason}. {_REMEDY}")
