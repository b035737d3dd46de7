"""Pre-processed signals."""

from .entry import Variable

TABLE: dict[str, Variable] = {}
