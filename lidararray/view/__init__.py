"""Plots, the static report and the viewer."""
