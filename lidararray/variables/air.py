"""The molecular atmosphere."""

from .entry import Variable

TABLE: dict[str, Variable] = {}
