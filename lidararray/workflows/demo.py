"""The real pipeline on a simulated station, scored against the truth."""

from pathlib import Path

import xarray as xr

from ..pipeline.outcome import Outcome
from ..pipeline.workers import Workers
from ..simulate import simulate
from .run import run_on
from .validation import validate

SCORED = ("klett_355", "raman_355")


def demo(
    folder: Path, *, workers: int | None = None, scheduler: str | None = None, progress: bool = False
) -> tuple[Outcome, dict[str, xr.DataTree]]:
    """Simulate into `folder`, which becomes the archive. Returns the run's outcome, and the scores by product."""
    with Workers(workers, scheduler, progress=progress) as pool:
        if not (folder / "truth.zarr").is_dir():
            pool.display.say(f"Simulating a day of raw Licel files in {folder / 'raw'}.")
            simulate(folder)
        outcome = run_on(pool, folder, folder / "raw")
    scores = {name: validate(folder, name, folder / "truth.zarr") for name in SCORED}
    return outcome, scores
