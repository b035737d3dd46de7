"""Scores and climatologies."""

from .comparison import compare
from .level3 import aggregate
from .scores import score

__all__ = ["aggregate", "compare", "score"]
