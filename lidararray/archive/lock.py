"""One writer at a time, on any store that lists what was just written.

A writer stores a claim, which is a lock file, and then looks for the claims of others. If two start at the same time,
at least one sees the other. A claim's age is measured on the store's clock, since those of two machines may differ.
"""

import getpass
import json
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
from .folder import Folder, LocalFolder, to_json

LOCKS = ".lock"
UNFINISHED = ".ledger/unfinished"
# Holds a new random token after each writer.
FINISHED = ".ledger/finished"
HEARTBEAT_S = 15
SILENCE_S = 120
# Some shared disks take a file's time from the machine that writes it. So a claim that looks old is watched for this
# many heartbeats before it is void.
BEATS_WATCHED = 2
ATTEMPTS = 4
OWNER_KEYS = {"host", "namespace", "user", "pid", "started", "purpose", "archive", "since", "heartbeat"}


class LockedError(ArchiveError):
    """Another writer is at work, or may be."""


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
        root.write(claim.key, to_json(owner | {"heartbeat": time.time(), "inode": _inode(root)}))

    def beat() -> None:
        while not stop.wait(HEARTBEAT_S):
            with suppress(ArchiveError):
                claim.check()
                sign()

    for attempt in range(1, ATTEMPTS + 1):
        sign()
        try:
            other = _other_living_writer(claim)
        except BaseException:
            with suppress(ArchiveError):
                root.delete([claim.key])
            raise
        if other is None:
            break
        root.delete([claim.key])
        if attempt == ATTEMPTS:
            raise LockedError(_refusal(root, other))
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


def _inode(root: Folder) -> int | None:
    """It tells a copy of a directory from another path to the same directory."""
    with suppress(OSError):
        if isinstance(root, LocalFolder):
            return os.stat(root.url).st_ino
    return None


def _other_living_writer(claim: Claim) -> dict[str, Any] | None:
    for name in claim.root.names(LOCKS):
        key = f"{LOCKS}/{name}"
        if key == claim.key or not name.endswith(".json"):
            continue
        try:
            content = claim.root.read(key)
        except ArchiveError as error:
            raise LockedError(f"{error} It is the lock of another writer, which may be alive. Try again.") from error
        other = _owner(content)
        if other and _is_alive(other, claim, key):
            return other
        claim.root.delete([key])
    return None


def _owner(content: bytes | None) -> dict[str, Any] | None:
    """None if a power cut has emptied the claim. That of a living writer is always whole."""
    try:
        owner = json.loads(content or b"")
    except ValueError:
        return None
    return owner if isinstance(owner, dict) and owner.keys() >= OWNER_KEYS else None


def _is_alive(owner: dict[str, Any], claim: Claim, key: str) -> bool:
    here, root = _this_process(), claim.root
    if (owner["host"], owner["namespace"]) != (here["host"], here["namespace"]):
        return _heart_beats(claim, key)
    try:
        process = psutil.Process(owner["pid"])
        if process.status() == psutil.STATUS_ZOMBIE or abs(process.create_time() - owner["started"]) >= 2:
            return False
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return _heart_beats(claim, key)
    if owner["archive"] == root.url:
        return True  # even if it is suspended
    is_copy = owner.get("inode") and _inode(root) and owner["inode"] != _inode(root)
    return not is_copy and _heart_beats(claim, key)


def _heart_beats(claim: Claim, key: str) -> bool:
    """Whether the claim under `key` is still renewed. Ours was just written, so its time is the store's now."""
    root = claim.root
    content, now, then = root.read(key), root.modified(claim.key), root.modified(key)
    if now is None or then is None:
        watch = float(SILENCE_S)
    elif abs(now - then) < SILENCE_S:
        return True
    else:
        watch = BEATS_WATCHED * HEARTBEAT_S if isinstance(root, LocalFolder) else 0
    deadline = time.monotonic() + watch
    while content is not None:
        if (latest := root.read(key)) != content:
            return latest is not None
        if time.monotonic() >= deadline:
            break
        time.sleep(HEARTBEAT_S / 15)
    return False


def _refusal(root: Folder, other: dict[str, Any]) -> str:
    since = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(other["since"]))
    return (
        f"{root.url} is locked by another writer: `{other['purpose']}` of {other['user']} on {other['host']}, process "
        f"{other['pid']}, since {since} UTC. Try again when it has ended. If it has died on another machine, "
        f"its lock lapses after {SILENCE_S} s."
    )
