"""Products made from other products."""

from .entry import Variable

TABLE: dict[str, Variable] = {}
