"""Generate the built-in aspirin geometry: the lowest MMFF94 conformer that RDKit finds.

Needs RDKit, which gfjax does not depend on:

    python experiments/make_aspirin.py > gfjax/geometry/data/aspirin.xyz
"""

import rdkit
from rdkit import Chem
from rdkit.Chem import AllChem

SMILES = "CC(=O)Oc1ccccc1C(=O)O"
CONFORMERS = 50
SEED = 1


def main():
    molecule = Chem.AddHs(Chem.MolFromSmiles(SMILES))
    parameters = AllChem.ETKDGv3()
    parameters.randomSeed = SEED
    AllChem.EmbedMultipleConfs(molecule, CONFORMERS, parameters)
    results = AllChem.MMFFOptimizeMoleculeConfs(molecule, maxIters=5000, mmffVariant="MMFF94")
    _, lowest = min((energy, i) for i, (failed, energy) in enumerate(results) if not failed)
    positions = molecule.GetConformer(lowest).GetPositions()

    print(molecule.GetNumAtoms())
    print(
        f"aspirin C9H8O4, lowest of {CONFORMERS} ETKDGv3 conformers (seed {SEED}) after MMFF94 "
        f"minimisation, RDKit {rdkit.__version__}, made by experiments/make_aspirin.py"
    )
    for atom, (x, y, z) in zip(molecule.GetAtoms(), positions - positions.mean(0), strict=True):
        print(f"{atom.GetSymbol():2}{x:12.6f}{y:12.6f}{z:12.6f}")


if __name__ == "__main__":
    main()
