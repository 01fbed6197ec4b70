"""Figures and the HTML report. Nothing here imports Lightning."""
