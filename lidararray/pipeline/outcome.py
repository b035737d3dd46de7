"""What a run did, and what it shows while it runs."""

import os
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from ..errors import LidarArrayError


@dataclass
class Outcome:
    """What a run did. `done` and `unchanged` count files for `ingest`, and days for `process`, `run` and `report`.

    Each entry of `failures` names its file or day.
    """

    done: int = 0
    unchanged: int = 0
    failures: list[str] = field(default_factory=list)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def has_killed_workers(result: object) -> bool:
    return type(result).__name__ == "KilledWorker"  # by name, since `distributed` is slow to import


def cause(error: BaseException) -> str:
    """One line for the user. With LIDARARRAY_DEBUG set, the traceback."""
    if os.environ.get("LIDARARRAY_DEBUG"):
        return "".join(traceback.format_exception(error))
    if isinstance(error, LidarArrayError):
        return str(error)
    if has_killed_workers(error):
        return "each worker that took it died. Look at the workers' memory limit and logs."
    return f"unexpected {type(error).__name__}: {error}. Set LIDARARRAY_DEBUG=1 to see where."


class Display:
    """Messages and progress bars on stderr. A quiet one still warns of failures."""

    def __init__(self, *, shown: bool) -> None:
        self.shown = shown
        self._console = Console(
            stderr=True, quiet=not shown, markup=False, emoji=False, highlight=False, soft_wrap=True
        )

    def say(self, message: str) -> None:
        self._console.print(message.encode(errors="backslashreplace").decode())

    def warn(self, message: str) -> None:
        if self.shown:
            self.say(message)
        else:
            warnings.warn(message, stacklevel=2)

    def fail(self, outcome: Outcome, message: str) -> None:
        outcome.failures.append(message)
        self.say(message)

    def conclude(self, outcome: Outcome, summary: str) -> Outcome:
        failed = len(outcome.failures)
        self.say(summary + (f", {failed} failed." if failed else "."))
        if failed and not self.shown:
            warnings.warn(f"{failed} failed; see `failures`. The first: {outcome.failures[0]}", stacklevel=4)
        return outcome

    @contextmanager
    def bar(self, title: str, total: int) -> Iterator[Callable[[float], None]]:
        columns = (
            TextColumn(title),
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(elapsed_when_finished=True),
        )
        with Progress(*columns, console=self._console, disable=not (self.shown and total)) as progress:
            task = progress.add_task(title, total=total)
            yield lambda steps: progress.advance(task, steps)
