"""What the child processes of the safety tests do."""

import itertools
import os
import signal
import sys
import time
import warnings
from contextlib import suppress

import lidararray
from lidararray.archive.folder import Folder
from lidararray.archive.lock import writing
from lidararray.cli import app


def run(archive, raw, moment, count_file=None):
    """Ingest and process, and die by SIGKILL just before the archive's change of this number."""
    die_during(lambda: lidararray.run(archive, raw, report=False), archive, moment, count_file)


def command(archive, arguments, moment, count_file=None):
    """The same for a command, whose first argument is the archive."""
    name, *others = map(str, arguments)
    die_during(lambda: app([name, str(archive), *others], standalone_mode=False), archive, moment, count_file)


def repair(archive, raw, moment, count_file=None):
    die_during(lambda: lidararray.verify(archive, raw, repair=True, workers=0), archive, moment, count_file)


def die_during(action, archive, moment, count_file):
    changes = itertools.count()  # a migration counts from several threads

    def watch(event, arguments):
        is_change = event in ("os.rename", "os.remove") and str(arguments[0]).startswith(str(archive))
        # The lock's heartbeats follow the clock, so their number differs between runs.
        if is_change and ".lock" not in str(arguments[0]) and next(changes) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    action()
    if count_file:
        count_file.write_text(str(next(changes)))


def run_on_full_disk(archive, raw, message_file):
    """The system refuses every write past 4 kB."""
    import resource

    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, resource.RLIM_INFINITY))
    try:
        said = lidararray.run(archive, raw, report=False).failures[0]
    except lidararray.LidarArrayError as error:
        said = str(error)
    message_file.write_text(said)


def hold_lock(archive, locked):
    with writing(Folder.at(archive), "process"):
        locked.set()
        time.sleep(120)


def count_under_lock(folder, times):
    deadline = time.monotonic() + 50
    while times and time.monotonic() < deadline:
        with suppress(lidararray.LidarArrayError), writing(Folder.at(folder), "count"):
            count = int((folder / "count").read_text())
            time.sleep(0.02)
            (folder / "count").write_text(str(count + 1))
            times -= 1
