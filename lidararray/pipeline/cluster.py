"""Tasks on a Dask cluster. A worker runs none of them before it has been probed, however late it joins."""

import asyncio
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple
from uuid import uuid4

import cloudpickle

from ..errors import ArchiveError, InputError
from .outcome import counted
from .probe import Needs, Sight, sight_fault, software, software_fault

# Enough waiting tasks to keep every worker busy and an adaptive cluster growing. The others are made later.
WAITING_A_THREAD = 4
WAITING_AT_LEAST = 64
RECOUNT_S = 5
# In a worker: the runs for which it has passed the probe.
_passed: set[str] = set()


class Unprobed(NamedTuple):
    """What a worker gives in place of a result, if it has not passed the probe."""

    address: str


class ProbedCluster:
    """A client's workers, for a run with these needs."""

    def __init__(self, client: Any, needs: Needs, warn: Callable[[str], None]) -> None:
        self._client, self._needs, self._warn, self._run = client, needs, warn, uuid4().hex
        self._fit: set[str] = set()
        self._silent: set[str] = set()
        self._faults: dict[str, str] = {}
        self._is_checked = False

    def check(self, say: Callable[[str], None]) -> None:
        """Refuse a cluster whose scheduler or any of whose workers is unfit. One without workers is waited for."""
        try:
            answer = self._client.run_on_scheduler(asyncio.to_thread, *_call(software_fault, software()))
        except Exception as error:
            answer = error
        if fault := _fault(answer):
            raise InputError(f"The scheduler at {self._client.scheduler.address} {fault}. Nothing was changed.")
        while not (self._fit or self._faults):
            if not self._client.nthreads():
                say(f"Waiting for workers to join {self._client.scheduler.address}.")
                self._client.submit(int, pure=False).result()  # an adaptive cluster grows only for a task
            self._probe_newcomers()
        if self._faults:
            raise InputError(f"{self._complaint(self._faults)} Nothing was changed.")
        self._is_checked = True

    def map(self, function: Callable[[Any], Any], tasks: Iterator[Any]) -> Iterator[tuple[Any, Any]]:
        """Each task with its result or its exception, as they finish."""
        import distributed

        client, running, returned = self._client, dict[Any, Any](), deque[Any]()
        finished = distributed.as_completed(loop=client.loop, with_results=False)
        limit, last_count = 0, -float("inf")
        try:
            while True:
                if time.monotonic() - last_count > RECOUNT_S:
                    limit = max(WAITING_AT_LEAST, WAITING_A_THREAD * sum(client.nthreads().values()))
                    last_count = time.monotonic()
                    self._probe_newcomers()
                returned.extend(islice(tasks, max(0, limit - len(running) - len(returned))))
                while returned:
                    future = self._submit(function, returned[0])
                    running[future] = returned.popleft()
                    finished.add(future)
                if not running:
                    return
                for future in finished.next_batch():
                    result = self._result(future)
                    if isinstance(result, Unprobed):
                        self._fit.discard(result.address)  # it may have started anew under the same address
                        returned.append(running.pop(future))
                    else:
                        yield running.pop(future), result
                if returned:
                    self._go_on_without_the_unfit()
        finally:
            if running and client.status == "running":
                client.cancel(list(running))

    def _submit(self, function: Callable[[Any], Any], task: Any) -> Any:
        # Pickled here, so that Dask does not search the task for keys and futures.
        call = _call(_if_passed, self._run, cloudpickle.dumps((function, task)))
        # Only a preference: tasks that are bound to workers would wait for ever if those left.
        places = {"workers": sorted(self._fit), "allow_other_workers": True} if self._faults and self._fit else {}
        return self._client.submit(*call, key=f"{function.__name__.lstrip('_')}-{uuid4().hex}", **places)

    def _result(self, future: Any) -> Any:
        import distributed

        try:
            return future.result()
        except ImportError:
            return Unprobed("")  # the worker has no lidararray; a task's own ImportError is returned, not raised
        except (Exception, distributed.CancelledError) as error:
            if self._client.status != "running":
                raise ArchiveError("The Dask scheduler was lost. Run again to do what is still due.") from error
            return error if isinstance(error, Exception) else RuntimeError("the task was cancelled")

    def _go_on_without_the_unfit(self) -> None:
        present = self._probe_newcomers()
        if present and present <= self._faults.keys():
            faults = {address: self._faults[address] for address in sorted(present)}
            raise InputError(f"{self._complaint(faults)} No other worker is left. Run again to do what is still due.")

    def _probe_newcomers(self) -> set[str]:
        """Return the addresses of all workers."""
        present = set(self._client.nthreads())
        self._fit &= present
        if not (new := sorted(present - self._fit - self._faults.keys())):
            return present
        with self._needs.marked() as mark:
            sight = self._needs.sight(mark)
            while True:
                call = _call(_probe, self._run, software(), cloudpickle.dumps(self._needs), mark, sight)
                answers = self._client.run(asyncio.to_thread, *call, workers=new, on_error="return")
                # A sounding that arrives just now is no fault of the workers.
                if not any(answers.values()) or sight == (sight := self._needs.sight(mark)):
                    break
        present = set(self._client.nthreads())
        for address in present & answers.keys():
            if isinstance(answers[address], OSError) and address not in self._silent:
                self._silent.add(address)  # it may be leaving, so it is asked once more
            elif fault := _fault(answers[address]):
                self._faults[address] = fault
                if self._is_checked:
                    self._warn(f"The worker at {address} has joined, but {fault}. It is given no work.")
            else:
                self._fit.add(address)
        return present

    @staticmethod
    def _complaint(faults: Mapping[str, str]) -> str:
        address, fault = next(iter(faults.items()))
        others = f" That is the first of {counted(len(faults), 'unfit worker')}." if len(faults) > 1 else ""
        return f"The worker at {address} {fault}.{others}"


class _Call:
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return self._call


def _call(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[[bytes], Any], bytes]:
    """A function of the standard library and its argument, which together make this call.

    So Dask itself never has to import lidararray. Where that fails, only the call fails, and not the connection.
    """
    return pickle.loads, pickle.dumps(_Call(function, arguments))


def _fault(answer: str | BaseException | None) -> str | None:
    if not isinstance(answer, BaseException):
        return answer
    if isinstance(answer, ModuleNotFoundError) and "lidararray" not in str(answer):
        return f"cannot import lidararray: {answer}. Install it there with all that it needs"
    if isinstance(answer, ModuleNotFoundError | AttributeError):
        return f"has no lidararray, or another one ({answer}). Install {software()['lidararray']} there"
    return f"cannot be used: {str(answer).rstrip('.') or type(answer).__name__}"


def _probe(run: str, versions: Mapping[str, str], needs: bytes, mark: str, sight: Sight) -> str | None:
    fault = software_fault(versions) or sight_fault(cloudpickle.loads(needs), mark, sight)
    if fault is None:
        _passed.add(run)
    return fault


def _if_passed(run: str, pickled: bytes) -> Any:
    if run not in _passed:
        import distributed

        return Unprobed(distributed.get_worker().address)
    try:
        function, task = cloudpickle.loads(pickled)
        return function(task)
    except ImportError as error:
        return error
