"""Moving the nuclei, and derivatives with respect to them. See docs/forces.md."""
