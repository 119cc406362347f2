"""The sizes to which small problems in a Gaussian basis are padded, by the names of their axes."""

# A solvent's "surface" is left out: it differs for each geometry, so a class would share nothing.
_UNPADDED = ("spin", "points", "parts", "degree", "depth")


def _size_class(functions: int, orbitals: int, fit: int, blocks: int) -> dict[str, int | None]:
    return {
        **dict.fromkeys(_UNPADDED),
        **dict.fromkeys(("functions", "basis", "width", "atoms"), functions),
        "shells": 3 * functions // 5 + 2,
        "primitives": functions + 4,
        "pairs": functions * (functions + 1) // 2,
        "orbitals": orbitals,
        "fit": fit,
        "grid_points": 2**24,  # the length of an empty array
        "blocks": blocks,  # of the grid; those that are padding cost no time
    }


# In def2-SVP, they reach to water, to N2 and methane, to methanol and CO2, and to ethane and SO2.
SIZE_CLASSES = (
    _size_class(24, 6, 128, 240),
    _size_class(36, 9, 168, 320),
    _size_class(48, 12, 240, 400),
    _size_class(64, 18, 320, 560),
)
