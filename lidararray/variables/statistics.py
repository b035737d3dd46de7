"""Scores and climatologies."""

from .entry import Variable

TABLE: dict[str, Variable] = {}
