"""The result of a run, for people."""

from typing import Any

from gfjax.runs.schema import Table
from gfjax.runs.schemes import DEFAULT_SCHEME, FLOW_TABLES

Rows = list[tuple[str, Any]]
_EV = 27.211386  # in a hartree
_ON_HOST = "evaluated by libxc behind a host callback, so it cannot stay on an accelerator"


def summary(result: Table, config: Table) -> str:
    stability = result["stability"]
    verdict = "not checked (--stable checks it)"
    if stability["checked"]:
        eigenvalue = _figure(stability["lowest_eigenvalue"], ".3e")
        verdict = f"lowest Hessian eigenvalue {eigenvalue}, saddles left {stability['escapes']}"
    status = "converged" if result["converged"] else f"NOT CONVERGED ({result['status']})"
    terms = result["energy_terms"].items()
    rows = [
        *_molecule(result, config),
        *_settings(result, config),
        *_minima(result.get("minima")),
        ("", ""),
        ("status", status),
        ("steps", result["steps"]),
        ("gradients", result["gradient_evaluations"]),
        ("Hessian products", result["hessian_products"]),
        ("gradient norm", _figure(result["gradient_norm"], ".2e")),
        ("orthogonality", f"{_figure(result['orthogonality'], '.2e')} at worst"),
        ("stability", verdict),
        *_state(result),
        *_atoms(result),
        ("", ""),
        *((f"  {name.replace('_', ' ')}", _figure(value, "17.10f")) for name, value in terms),
        *_energies(result),
    ]
    return "\n".join(f"{name:<21}{text}".rstrip() for name, text in rows)


def _energies(result: Table) -> Rows:
    """The last is the one that was minimised."""
    names = {"energy": "energy"}
    if "energy_at_zero_width" in result:
        names = {"energy_at_zero_width": "energy at zero width", "energy": "free energy"}
    return [(name, f"{_figure(result[key], '17.10f')} Ha") for key, name in names.items()]


def _molecule(result: Table, config: Table) -> Rows:
    molecule, problem = result["molecule"], result["problem"]
    sources = molecule["sources"]
    return [
        ("molecule", config["molecule"]),
        ("formula", f"{molecule['formula']}, from {sources['formula']}"),
        ("charge", f"{problem['charge']}, from {sources['charge']}"),
        ("spin", f"{problem['spin']} unpaired, from {sources['spin']}"),
    ]


def _minima(minima: list[Table] | None) -> Rows:
    if minima is None:
        return []
    head = f"{'energy (Ha)':>17}{'gap (mHa)':>12}{'<S^2>':>9}{'hits':>6}  first reached from"
    rows = [("", ""), ("minima", head if minima else "none: no start converged")]
    for i, row in enumerate(minima, 1):
        gap = 1e3 * (row["energy"] - minima[0]["energy"])
        cells = f"{row['energy']:17.10f}{gap:12.4f}{_fixed(row['s_squared'], 4):>9}{row['hits']:6}"
        rows.append((f"  {i}", f"{cells}  {row['start']}"))
    return rows


def _state(result: Table) -> Rows:
    rows = []
    if (s_squared := result["s_squared"]) is not None:
        s = abs(result["problem"]["spin"]) / 2
        rows.append(("<S^2>", f"{s_squared:.4f} (a pure state has {s * (s + 1):g})"))
    if (gap := result["gap"]) is not None:
        rows.append(("HOMO-LUMO gap", f"{gap:.6f} Ha ({gap * _EV:.3f} eV)"))
    if "entropy" in result:
        rows.append(("entropy, S/k", _figure(result["entropy"], ".6f")))
    if occupations := result.get("occupations"):
        blocks = occupations if isinstance(occupations[0], list) else [occupations]
        names = ("occupations",) if len(blocks) == 1 else ("occupations, up", "occupations, down")
        rows += zip(names, (_occupations(block, 2 / len(blocks)) for block in blocks), strict=True)
    return rows


def _occupations(values: list[float | None], full: float) -> str:
    """Those that print as full or as empty are only counted."""
    words = [_fixed(value, 4) for value in values]
    ends = {"full": _fixed(full, 4), "empty": _fixed(0, 4)}
    first, last = (f"{words.count(word)} {name}" for name, word in ends.items())
    return ", ".join([first, *(word for word in words if word not in ends.values()), last])


def _atoms(result: Table) -> Rows:
    """A row for each atom, with the columns that are known."""
    columns = {}
    if result["charges"] is not None:
        columns["charge"] = [_fixed(charge, 4) for charge in result["charges"]]
        if result["problem"]["unrestricted"] or result["problem"]["spin"]:
            columns["spin"] = [_fixed(spin, 4) for spin in result["spin_populations"]]
    notes = [f"{result['population_method'].capitalize()} populations"] if columns else []
    if "forces" in result:
        for axis, column in zip("xyz", zip(*result["forces"], strict=True), strict=True):
            columns[f"force {axis}"] = [_fixed(force, 7) for force in column]
        notes.append("forces in Ha/bohr")
    if not columns:
        return []
    names = (f"  {i} {atom}" for i, atom in enumerate(result["molecule"]["atoms"], 1))
    head, *body = (
        "".join(f"{cell:>12}" for cell in row)
        for row in (columns, *zip(*columns.values(), strict=True))
    )
    return [("", ""), ("atom", f"{head}   ({'; '.join(notes)})"), *zip(names, body, strict=True)]


def _fixed(value: float | None, digits: int) -> str:
    return _figure(value and round(value, digits) + 0.0, f".{digits}f")  # with no -0.0


def _settings(result: Table, config: Table) -> Rows:
    problem = result["problem"]
    spin = "restricted open shell" if problem["spin"] else "restricted"
    spin = "unrestricted" if problem["unrestricted"] else spin
    if "smearing" in problem:
        spin += ", {bands} with {smearing_method} smearing of {smearing:g} Ha".format(**problem)
    size = problem["basis_functions"]
    if problem["discretisation"] == "plane_wave":
        model = {
            "basis": f"{size} plane waves up to {problem['ecut']:g} Ha",
            "cell": " x ".join(f"{row[i]:.3f}" for i, row in enumerate(problem["cell_bohr"]))
            + " bohr",
            "FFT grid": " x ".join(map(str, problem["fft_shape"])),
            "pseudopotential": problem["pseudopotential"],
        }
    elif problem["discretisation"] == "real_space":
        model = {
            "grid": f"{size} points, {problem['spacing']:g} bohr apart, out to "
            f"{problem['radius']:g} bohr from the atoms"
            + ("" if problem["patches"] else ", no patches"),
            "pseudopotential": problem["pseudopotential"],
        }
    else:
        model = {
            "basis": f"{problem['basis']}, {size} functions",
            "fitting basis": problem["fitting_basis"] or "none (exact integrals)",
            "core potential": problem["core_potential"],
            "grid level": problem["grid_level"],
            "solvent": "{model}, dielectric constant {eps}".format(**problem["solvent"])
            if "solvent" in problem
            else None,
            "Hamiltonian": problem.get("hamiltonian"),
            "initial moments": " ".join(f"{m:g}" for m in problem.get("moments", ())) or None,
        }
    parts = ", ".join(f"{name} {config[name]['name']}" for name in FLOW_TABLES if name in config)
    return [
        ("orbitals", spin),
        ("functional", problem["functional"]),
        *([("", _ON_HOST)] if result["functional_on_host"] else []),
        *((name, text) for name, text in model.items() if text is not None),
        ("flow", f"{parts or config.get('scheme', DEFAULT_SCHEME)}, in {problem['dtype']}"),
    ]


def _figure(value: float | None, style: str) -> str:
    return "not finite" if value is None else format(value, style)
