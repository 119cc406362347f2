"""UPF files written from GTH potentials, whose transforms are known in closed form."""

import numpy as np
import scipy.linalg

from gfjax.dft.pseudo.gth import load_pseudopotential

MESHES = {1: np.exp(np.arange(-7, 4, 0.0125)), 2: 0.01 * np.arange(602)}  # as ld1.x, ONCVPSP


def core_density(r):
    return 0.2 * np.exp(-(r**2))


def rows(values):
    words = [f"{value:.12E}" for value in np.ravel(values)]
    return "".join(" ".join(words[i : i + 4]) + "\n" for i in range(0, len(words), 4))


def tag(name, body, attributes=""):
    return f"<{name}{attributes}>\n{body}</{name}>\n"


def upf_text(symbol, version, core=False, density=core_density):
    potential, r = load_pseudopotential("gth-pade", symbol), MESHES[version]
    betas = [(c.ell, r * f) for c in potential.channels for f in c.projectors(r)]
    coupling = 2 * scipy.linalg.block_diag(*(c.coupling for c in potential.channels))
    flag, end = "FT"[core], int(np.searchsorted(r, 4.5))
    columns = tag("PP_MESH", tag("PP_R", rows(r)))
    columns += tag("PP_LOCAL", rows(2 * potential.local(np.maximum(r, 1e-9))))
    columns += tag("PP_NLCC", rows(density(r))) * core
    info = tag("PP_INFO", "&input rcut<1.5 & <PP_HEADER> in prose /\n")
    if version == 1:
        lines = [0, symbol, "NC", flag, "SLA PZ NOGX NOGC PZ Exchange-Correlation"]
        lines += [f"{potential.charge}.0", 0, "0 0", 1, len(r), f"0 {len(betas)}"]
        blocks = [
            tag("PP_BETA", f"{n} {ell} Beta L\n{end}\n{rows(beta[:end])}2.4 2.4\n3S\n")
            for n, (ell, beta) in enumerate(betas, 1)
        ]
        entries = [f"{i + 1} {j + 1} {coupling[i, j]}\n" for i, j in np.argwhere(np.triu(coupling))]
        blocks.append(tag("PP_DIJ", f"{len(entries)} Number of nonzero Dij\n{''.join(entries)}"))
        header = tag("PP_HEADER", "".join(f"  {line}\n" for line in lines))
        return info + header + columns + tag("PP_NONLOCAL", "".join(blocks))
    header = (
        f'<PP_HEADER comment="r > 0" element="{symbol}"\n pseudo_type="NC" is_ultrasoft="F" '
        f'is_paw="F" has_so="F" core_correction="{flag}" functional="PZ" mesh_size=" {len(r)}" '
        f'z_valence="{potential.charge}.00" number_of_proj="{len(betas)}"/>\n'
    )
    blocks = [
        tag(f"PP_BETA.{n}", rows(beta), f' angular_momentum="{ell}" cutoff_radius_index="{end}"')
        for n, (ell, beta) in enumerate(betas, 1)
    ]
    projectors = tag("PP_NONLOCAL", "".join(blocks) + tag("PP_DIJ", rows(coupling)))
    return tag("UPF", info + header + columns + projectors, ' version="2.0.1"')
