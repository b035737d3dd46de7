"""One writer at a time, on any store that lists what was just written.

A writer stores a claim, which is a lock file, and then looks for the claims of others. If two start at the same time,
at least one sees the other.
"""

import getpass
import os
import random
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import psutil

from ..errors import ArchiveError
from .folder import Folder, to_json

LOCKS = ".lock"
UNFINISHED = ".ledger/unfinished"
# Holds a new random token after each writer.
FINISHED = ".ledger/finished"
HEARTBEAT_S = 15
SILENCE_S = 120
ATTEMPTS = 4


@dataclass(frozen=True)
class Claim:
    """A writer's lock file. Workers check it before they write, so those of a dead client cannot disturb a new run."""

    root: Folder
    key: str

    def check(self) -> None:
        if self.root.read(self.key) is None:
            raise ArchiveError(f"{self.root.url}: this run has lost its lock to another writer. Run it again.")


@contextmanager
def writing(root: Folder, purpose: str) -> Iterator[Claim]:
    claim = Claim(root, f"{LOCKS}/{secrets.token_hex(8)}.json")
    owner = _this_process() | {"purpose": purpose, "archive": root.url, "since": time.time()}
    stop = threading.Event()

    def sign() -> None:
        root.write(claim.key, to_json(owner | {"heartbeat": time.time()}))

    def beat() -> None:
        while not stop.wait(HEARTBEAT_S):
            with suppress(ArchiveError):
                claim.check()
                sign()

    for attempt in range(1, ATTEMPTS + 1):
        sign()
        other = _other_living_writer(claim)
        if other is None:
            break
        root.delete([claim.key])
        if attempt == ATTEMPTS:
            raise ArchiveError(_refusal(root, other))
        time.sleep(random.SystemRandom().uniform(0.02, 0.3))

    heart = threading.Thread(target=beat, daemon=True)
    heart.start()
    try:
        yield claim
    finally:
        stop.set()
        heart.join()
        root.delete([claim.key])


@contextmanager
def unfinished(store: Folder, repair: Callable[[], object]) -> Iterator[None]:
    """Mark a store while it is written. If an earlier writer's mark is still there, repair first."""
    if was_interrupted(store):
        repair()
    store.write(UNFINISHED, b"", durable=True)
    yield
    note_change(store)
    store.delete([UNFINISHED])


def note_change(store: Folder) -> None:
    store.write(FINISHED, secrets.token_hex(8).encode())


def was_interrupted(store: Folder) -> bool:
    return store.read(UNFINISHED) is not None


def _this_process() -> dict[str, Any]:
    user, namespace = "unknown", ""
    with suppress(KeyError, OSError):
        user = getpass.getuser()
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")  # containers can share a host name, but not process ids
    started = psutil.Process().create_time()
    return {"host": socket.gethostname(), "namespace": namespace, "user": user, "pid": os.getpid(), "started": started}


def _other_living_writer(claim: Claim) -> dict[str, Any] | None:
    for name in claim.root.names(LOCKS):
        key = f"{LOCKS}/{name}"
        if key == claim.key or not name.endswith(".json"):
            continue
        try:
            other = claim.root.read_json(key)
        except ArchiveError:  # emptied by a power cut
            other = None
        if other and _is_alive(other, claim.root):
            return dict(other)
        claim.root.delete([key])
    return None


def _is_alive(owner: dict[str, Any], root: Folder) -> bool:
    here = _this_process()
    recent_heartbeat = bool(time.time() - owner["heartbeat"] < SILENCE_S)
    if (owner["host"], owner["namespace"]) != (here["host"], here["namespace"]):
        return recent_heartbeat
    try:
        process = psutil.Process(owner["pid"])
        running = process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - owner["started"]) < 2
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return recent_heartbeat
    # A claim that was copied with the archive expires with its heartbeat. A suspended writer of this archive keeps its
    # claim.
    return running and (recent_heartbeat or owner["archive"] == root.url)


def _refusal(root: Folder, other: dict[str, Any]) -> str:
    since = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(other["since"]))
    return (
        f"{root.url} is locked by another writer: `{other['purpose']}` of {other['user']} on {other['host']}, process "
        f"{other['pid']}, since {since} UTC. Try again when it has ended. If it has died on another machine, "
        f"its lock lapses after {SILENCE_S} s."
    )
