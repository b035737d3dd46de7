"""Where tasks run: on a Dask cluster, or in this process."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import chain, islice
from typing import Any, TypeVar

from ..errors import InputError
from .cluster import ProbedCluster
from .outcome import Display, cause, has_killed_workers
from .probe import Needs

Task = TypeVar("Task")
Result = TypeVar("Result")
CONNECT_TIMEOUT_S = 10
# Dask's profiler keeps an hour of call stacks in each worker, which grow by half a megabyte a second.
WORKER_CONFIG = {"distributed.worker.profile.enabled": False}


class Workers(ExitStack):
    """Runs tasks on the cluster at the address `scheduler`, or on `count` local workers; 0 means in this process.

    With neither, the active Client is used if there is one. Nothing starts before a probe or a task.
    """

    def __init__(self, count: int | None = None, scheduler: str | None = None, *, progress: bool = False) -> None:
        super().__init__()
        if count is not None and scheduler is not None:
            raise InputError("Give either a number of workers or a scheduler's address, not both.")
        if count is not None and count < 0:
            raise InputError(f"The number of workers is {count}. Give 1 or more, or 0 to work in this process.")
        self._count, self._scheduler = count, scheduler
        self._client: Any = None
        self._cluster: ProbedCluster | None = None
        self.display = Display(shown=progress)

    def probe(self, needs: Needs) -> None:
        """Refuse a cluster that lacks what the next tasks need. Call it before anything is written."""
        if (client := self._connect()) is not None:
            cluster = ProbedCluster(client, needs, self.display.warn)
            cluster.check(self.display.say)
            self._cluster = cluster

    def map(
        self, function: Callable[[Task], Result], tasks: Iterable[Task]
    ) -> Iterator[tuple[Task, Result | Exception]]:
        """Each task with its result or its exception, as they finish."""
        remaining = iter(tasks)
        first = list(islice(remaining, 1))
        if first and self._cluster is None:
            self.probe(Needs())
        remaining = chain(first, remaining)
        if first and self._cluster is not None:
            # Dask blames a worker's death on every task that waited there, so each of those is tried again alone.
            to_retry = []
            for task, outcome in self._cluster.map(function, remaining):
                if has_killed_workers(outcome):
                    to_retry.append(task)
                else:
                    yield task, outcome
            for task in to_retry:
                yield from self._cluster.map(function, iter([task]))
            return
        for task in remaining:
            try:
                result: Result | Exception = function(task)
            except Exception as error:
                result = error
            yield task, result

    def in_order(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """The results in the order of the tasks, for work that is of no use in part. A failure is raised."""

        def part(numbered: tuple[int, Task]) -> Result:
            return function(numbered[1])

        finished: dict[int, Result] = {}
        following = 0
        for (number, _), result in self.map(part, enumerate(tasks)):
            if isinstance(result, Exception):
                if has_killed_workers(result):
                    raise InputError(f"A part of the work failed: {cause(result)}") from result
                raise result
            finished[number] = result
            while following in finished:
                yield finished.pop(following)
                following += 1

    @property
    def has_cluster(self) -> bool:
        """After `probe`."""
        return self._cluster is not None

    @property
    def threads(self) -> int:
        """After `probe`: the tasks that can run at once."""
        return 1 if self._client is None else max(1, sum(self._client.nthreads().values()))

    @property
    def dask_scheduler(self) -> Any:
        """After `probe`: where Dask's own collections are computed. None leaves that to Dask."""
        return "synchronous" if self._count == 0 else self._client

    def _connect(self) -> Any:
        if self._client is None:
            self._client = self._find_client()
            if self._client is not None:
                self.display.say(f"Dashboard: {self._client.dashboard_link}")
        return self._client

    def _find_client(self) -> Any:
        if self._count == 0 or (not self._count and not self._scheduler and "distributed" not in sys.modules):
            return None
        import distributed

        if self._scheduler is not None:
            try:
                client = distributed.Client(self._scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"No Dask scheduler answers at {self._scheduler}: {error}") from error
            return self.enter_context(client)
        if self._count is None:
            with suppress(ValueError):
                return distributed.default_client()
            return None
        import dask

        self.enter_context(dask.config.set(WORKER_CONFIG))
        cluster = distributed.LocalCluster(
            n_workers=self._count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        )
        return self.enter_context(distributed.Client(self.enter_context(cluster), set_as_default=False))
