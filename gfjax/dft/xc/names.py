"""Expand a functional's name, as PySCF reads it, into weighted parts and exact exchange."""

import ctypes
import functools
import math
import re
from collections import defaultdict
from typing import Any, NamedTuple

from gfjax._support.errors import InputError, spelling_hint
from gfjax.dft.xc.parts import MIXTURES, PARTS, WITH_OMEGA

_COMMON = ("lda,vwn", "pbe", "blyp", "r2scan", "pbe0", "b3lyp", "wb97x", "wb97m-v", "hf")
_REMEDY = "Use a name that PySCF knows, such as 'pbe', 'r2scan' or 'b3lyp', or a JAX function."
_DOUBLE_HYBRID = re.compile(
    r"b2(gp|k|t|pi)?plyp|mpw2k?plyp|d[so]d|pwpb95|xygj?(3|os)|pbe0(dh|2$)|qidh|wb97[xm]2|mp2"
)
_PARSE_ERRORS = (KeyError, ValueError, IndexError, AssertionError)
# From libxc's xc.h
_HAS_ENERGY, _THREE_DIMENSIONS, _YUKAWA, _LAPLACIAN = 1, 1 << 7, 1 << 9 | 1 << 12, 1 << 15


class Expansion(NamedTuple):
    """`exact_exchange` has the full range; the other two have erf and erfc(omega r) / r."""

    exact_exchange: float
    weights: dict[str, float]
    long_range_exchange: float = 0.0
    short_range_exchange: float = 0.0
    omega: float = 0.0
    host_omega: float | None = None  # a range that replaces libxc's own in each part

    @property
    def terms(self) -> dict[str, float]:
        screened = {"LR_HF": self.long_range_exchange, "SR_HF": self.short_range_exchange}
        return {"HF": self.exact_exchange} | screened | self.weights

    def __str__(self) -> str:
        words = [part if w == 1 else f"{w:.12g} {part}" for part, w in self.terms.items() if w]
        return " + ".join(words).replace("+ -", "- ")


def readable(name: str) -> str:
    """In a sum with no comma, PySCF finds a correlation part only by its full name. Supply that."""
    from pyscf.dft import libxc

    def in_full(match: re.Match[str]) -> str:
        word = match[0]
        if _parses(word) or _parses(f"{word},") or not _parses(f",{word}"):
            return word
        ((code, _),) = libxc.parse_xc(f",{word}")[1]
        return _libxc_names()[int(code)]

    if "+" not in name or "," in name or _parses(name):
        return name
    return re.sub(r"\b[A-Za-z]\w*", in_full, name)


def _parses(name: str) -> bool:
    from pyscf.dft import libxc

    try:
        libxc.parse_xc(name)
    except (*_PARSE_ERRORS, NotImplementedError):
        return False
    return True


def without_suffix(name: str) -> tuple[str, bool]:
    """The name without its dispersion correction, and whether that correction replaces VV10."""
    from pyscf.scf.dispersion import parse_dft

    # PySCF's parser would strip or misread these suffixes in silence.
    if re.search(r"-d2|[-_]3c$", name.replace(" ", ""), re.IGNORECASE):
        raise _unsupported(name, "gfjax has neither D2 dispersion nor the composite 3c methods")
    try:
        base, nlc, _ = parse_dft(name)
    except NotImplementedError:
        raise _unsupported(name, "PySCF lacks its dispersion correction") from None
    return base, nlc is False


def expand(name: str, omega: float | None = None) -> Expansion:
    """What `name` means in PySCF, with `omega` in place of its own range if that is given."""
    from pyscf.dft import libxc

    base, _ = without_suffix(name)
    try:
        (*_, named_omega), terms = libxc.parse_xc(base)
    except NotImplementedError:
        raise _unsupported(name, "PySCF does not implement it") from None
    except _PARSE_ERRORS:
        raise _unknown(name, base) from None

    totals: dict[str, float] = defaultdict(float)
    for code, weight in terms:
        key = _libxc_names().get(int(code))
        if key is None:
            raise InputError(f"Unknown functional {name!r}: libxc has no id {code}. {_REMEDY}")
        if reason := _obstacle(key):
            raise _unsupported(name, f"{key} {reason}")
        for part, share in MIXTURES.get(key, {key: 1.0}).items():
            totals[part] += weight * share
    order = [*PARTS, *sorted(totals.keys() - PARTS.keys())]
    order.sort(key=lambda part: "_C_" in part)  # exchange first
    weights = {part: totals[part] for part in order if totals[part]}
    expansion = _with_exact_exchange(name, base, weights)
    if not all(map(math.isfinite, expansion.terms.values())):
        raise InputError(f"The functional {name!r} has a non-finite weight. Use finite numbers.")
    if not any(expansion.terms.values()):
        raise InputError(f"The functional {name!r} is empty. {_REMEDY}")

    if chosen := omega or named_omega:
        return expansion._replace(omega=float(chosen), host_omega=float(chosen))
    for code, _ in terms:
        key = _libxc_names()[int(code)]
        has_range = WITH_OMEGA.keys() & MIXTURES.get(key, {key})
        if has_range and libxc.rsh_coeff(key)[0] != expansion.omega:
            raise _unsupported(name, "its parts have different ranges (omega)")
    return expansion


def _with_exact_exchange(name: str, base: str, weights: dict[str, float]) -> Expansion:
    """Divided among the ranges as in PySCF, which matters when each is fitted on its own."""
    from pyscf.dft import libxc

    try:
        omega, long_range, difference = map(float, libxc.rsh_coeff(base))
    except AssertionError:
        raise _unsupported(name, "it has SR_HF or LR_HF but no range, as in LR_HF(0.3)") from None
    except (KeyError, ValueError, AttributeError):
        raise _unsupported(name, "its parts have different ranges (omega)") from None
    if omega == 0:
        return Expansion(float(libxc.hybrid_coeff(base)), weights)
    if not 0 < omega < math.inf:
        raise _unsupported(name, "its range (omega) is not a positive number")
    if long_range == 0:
        return Expansion(0.0, weights, short_range_exchange=difference, omega=omega)
    return Expansion(long_range + difference, weights, -difference, omega=omega)


def find_vv10(name: str | None, nlc: Any) -> tuple[tuple[float, float, float], ...]:
    """The weight, b and C of each VV10 term that PySCF applies for `xc=name` and `nlc`."""
    from pyscf.dft import libxc

    if not (nlc is None or (isinstance(nlc, str | int) and nlc in ("", "vv10", False))):
        raise InputError(f"nlc is {nlc!r}. Pass 'vv10', or False to drop that of a name.")
    base, is_replaced = without_suffix(name or "")
    if is_replaced and nlc:
        raise InputError(f"In {name!r}, dispersion takes the place of VV10. Drop nlc.")
    if is_replaced or nlc == 0:
        return ()
    terms = libxc.nlc_coeff(base) or (libxc.nlc_coeff("vv10") if nlc else ())
    return tuple((float(weight), b, c) for (b, c), weight in terms if weight)


@functools.cache
def _libxc_names() -> dict[int, str]:
    from pyscf.dft import libxc

    return {int(code): key for key, code in libxc.available_libxc_functionals().items()}


@functools.cache
def _obstacle(key: str) -> str | None:
    """Why libxc's `key` gives no energy here. PySCF would abort, or be wrong, for most of these."""
    from pyscf.dft import libxc

    if key in PARTS or key in MIXTURES:
        return None
    # Prototypes of our own, so that those of PySCF's handle stay as they are.
    library, pointer = libxc._itrf, ctypes.c_void_p
    get_info = ctypes.CFUNCTYPE(pointer, pointer)(("xc_func_get_info", library))
    get_flags = ctypes.CFUNCTYPE(ctypes.c_int, pointer)(("xc_func_info_get_flags", library))
    functional = libxc.XCFunctionalCache(key)
    flags = get_flags(get_info(functional.xc_objs[0]))
    reasons = {
        "is a kinetic-energy functional": "_K_" in key,
        "is a model potential with no energy to minimise": not flags & _HAS_ENERGY,
        "is not for three dimensions": not flags & _THREE_DIMENSIONS,
        "needs the Laplacian of the density": flags & _LAPLACIAN,
        "has Yukawa-screened exchange": flags & _YUKAWA,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _unknown(name: str, base: str) -> InputError:
    from pyscf.dft import libxc

    if _DOUBLE_HYBRID.search(re.sub(r"[-_() ]", "", base.lower())):
        return _unsupported(name, "it is a double hybrid, which needs perturbation theory")
    short = (re.sub(r"^(HYB_)?(LDA|M?GGA)_XC_", "", key) for key in libxc.XC_CODES)
    known = [*map(str.lower, (*short, *libxc.XC_ALIAS)), "lda,pz", "lda,pw", *_COMMON]
    # PySCF reads some names only with underscores, or only as exchange and correlation apart.
    joined = base.replace("-", "_")
    respelled = (f" Did you mean {x!r}?" for x in (joined, f"{joined},{joined}") if _parses(x))
    hint = next(respelled, "") or spelling_hint(base, known)
    return InputError(f"Unknown functional {name!r}.{hint} {_REMEDY}")


def _unsupported(name: str, reason: str) -> InputError:
    return InputError(f"The functional {name!r} is not supported: {reason}. {_REMEDY}")
