"""Figures. They need matplotlib, which is optional."""
