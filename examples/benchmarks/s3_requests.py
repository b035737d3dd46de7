"""The requests that one new full day costs an archive on S3, counted at a moto server on loopback.

    python examples/benchmarks/s3_requests.py SCRATCH

SCRATCH keeps two simulated days (1 GB) for the next run, and gets the list of the requests as requests.txt.
"""

import argparse
import logging
import os
import shutil
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from threading import Thread
from typing import Any

import fsspec
import stations
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import lidararray

BUCKET = "lidar"
KINDS = ("PUT", "GET", "HEAD", "LIST", "DELETE")
requests: list[tuple[str, str]] = []


def start_server() -> None:
    moto = DomainDispatcherApplication(create_backend_app)

    def counting(environ: dict[str, Any], respond: Callable[..., Any]) -> Iterable[bytes]:
        query, kind = environ["QUERY_STRING"], environ["REQUEST_METHOD"]
        kind = "LIST" if "list-type" in query else "DELETE" if query == "delete" else kind.replace("POST", "PUT")
        requests.append((kind, f"{environ['PATH_INFO']}?{query}"))
        return moto(environ, respond)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, counting, threaded=True)
    Thread(target=server.serve_forever, daemon=True).start()
    os.environ |= dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "testing")
    os.environ |= dict.fromkeys(("NO_PROXY", "no_proxy"), "127.0.0.1")
    os.environ |= {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}", "AWS_EC2_METADATA_DISABLED": "true"}
    os.environ["AWS_DEFAULT_REGION"] = "us-east-1"


def row(title: str, made: list[tuple[str, str]]) -> None:
    counts = Counter(kind for kind, _ in made)
    print(f"| {title} | {' | '.join(str(counts[kind]) for kind in KINDS)} | {len(made)} |")


def main(scratch: Path) -> None:
    days, archive, url = stations.full_days(2), scratch / "first-day", f"s3://{BUCKET}/hillside"
    first, second = stations.write_raw(days, scratch / "week-raw")
    shutil.rmtree(archive, ignore_errors=True)
    stations.write_station(days, archive)
    assert not lidararray.run(archive, first, report=False, workers=0).failures
    start_server()
    s3 = fsspec.filesystem("s3", use_listings_cache=False)
    s3.mkdir(BUCKET)
    s3.put(f"{archive}/", f"{BUCKET}/hillside/", recursive=True)
    lidararray.process(url, workers=0)  # it learns the soundings' new addresses

    print(f"| One new full day | {' | '.join(KINDS)} | All |\n|{'---|' * (len(KINDS) + 2)}")
    start = len(requests)
    assert not lidararray.ingest(url, second, workers=0).failures
    ingested = len(requests)
    assert lidararray.process(url, workers=0).done == 1
    processed = len(requests)
    lidararray.process(url, workers=0)
    row("`ingest`", requests[start:ingested])
    row("`process`", requests[ingested:processed])
    row("Both", requests[start:processed])
    row("`process` with nothing due", requests[processed:])
    (scratch / "requests.txt").write_text("".join(f"{kind} {path}\n" for kind, path in requests[start:processed]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scratch", type=Path)
    main(parser.parse_args().scratch)
