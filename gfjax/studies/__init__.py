"""Many runs at once: batches, sweeps and policy training."""
