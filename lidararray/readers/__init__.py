"""Files to Datasets. Every raw format gives the same Dataset, which `layout` describes."""

from .raw.conform import conform
from .raw.files import read, read_file, read_files, read_in_parts
from .raw.layout import setup_key
from .search import find_files

__all__ = ["conform", "find_files", "read", "read_file", "read_files", "read_in_parts", "setup_key"]
