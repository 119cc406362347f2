"""Configs, scheme names, output folders, checkpoints and format versions."""
