"""The lidar constant, the column, and what rests on them."""

from .entry import Variable

TABLE: dict[str, Variable] = {}
