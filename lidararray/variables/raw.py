"""Raw profiles, as the readers give them."""

from .entry import Variable

TABLE: dict[str, Variable] = {}
