"""Sweeps: molecules by problem settings by flows, planned, batched, solved and saved."""
