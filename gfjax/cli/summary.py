"""The result of a run, for people."""

from typing import Any

from gfjax.runs.schema import Table
from gfjax.runs.schemes import DEFAULT_SCHEME, FLOW_TABLES


def summary(result: Table, config: Table) -> str:
    stability = result["stability"]
    verdict = "not checked (--stable checks it)"
    if stability["checked"]:
        eigenvalue = _figure(stability["lowest_eigenvalue"], ".3e")
        verdict = f"lowest Hessian eigenvalue {eigenvalue}, saddles left {stability['escapes']}"
    status = "converged" if result["converged"] else f"NOT CONVERGED ({result['status']})"
    terms = result["energy_terms"].items()
    rows = [
        *_settings(result["problem"], config),
        ("", ""),
        ("status", status),
        ("steps", result["steps"]),
        ("gradients", result["gradient_evaluations"]),
        ("Hessian products", result["hessian_products"]),
        ("gradient norm", _figure(result["gradient_norm"], ".2e")),
        ("orthogonality", f"{_figure(result['orthogonality'], '.2e')} at worst"),
        ("stability", verdict),
        ("", ""),
        *((f"  {name.replace('_', ' ')}", _figure(value, "17.10f")) for name, value in terms),
        ("energy", f"{_figure(result['energy'], '17.10f')} Ha"),
    ]
    return "\n".join(f"{name:<21}{text}".rstrip() for name, text in rows)


def _settings(problem: Table, config: Table) -> list[tuple[str, Any]]:
    spin = "unrestricted" if problem["unrestricted"] else "restricted"
    state = f"charge {problem['charge']}, spin {problem['spin']}, {spin}"
    size = problem["basis_functions"]
    if problem["discretisation"] == "plane_wave":
        model = {
            "basis": f"{size} plane waves up to {problem['ecut']:g} Ha",
            "cell": " x ".join(f"{row[i]:.3f}" for i, row in enumerate(problem["cell_bohr"]))
            + " bohr",
            "FFT grid": " x ".join(map(str, problem["fft_shape"])),
            "pseudopotential": problem["pseudopotential"],
        }
    else:
        model = {
            "basis": f"{problem['basis']}, {size} functions",
            "fitting basis": problem["fitting_basis"] or "none (exact integrals)",
            "core potential": problem["core_potential"],
            "grid level": problem["grid_level"],
        }
    parts = ", ".join(f"{name} {config[name]['name']}" for name in FLOW_TABLES if name in config)
    return [
        ("molecule", f"{config['molecule']} ({state})"),
        ("functional", problem["functional"]),
        *((name, text) for name, text in model.items() if text is not None),
        ("flow", f"{parts or config.get('scheme', DEFAULT_SCHEME)}, in {problem['dtype']}"),
    ]


def _figure(value: float | None, style: str) -> str:
    return "not finite" if value is None else format(value, style)
