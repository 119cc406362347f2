"""Files: geometries, configs, checkpoints and exports."""
