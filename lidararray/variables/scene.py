"""Clouds, aerosol layers and polarisation."""

from .entry import Variable

TABLE: dict[str, Variable] = {}
