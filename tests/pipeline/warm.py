"""Importing this runs the pipeline once, so that processes forked afterwards start at full speed."""

from pathlib import Path
from tempfile import TemporaryDirectory

from tests import archives

with TemporaryDirectory() as folder:
    archives.build(Path(folder, "archive"), Path(folder, "raw"), archives.simulation(["2020-03-01T01:00"]))
