"""What a raw file may hold at most: far above real use, low enough that a damaged one cannot exhaust memory."""

from ..errors import ReadError

FILE_BYTES = 2**31  # a file on disk, and all that one zip or gzip file unpacks to
PACKING_RATIO = 200  # unpacked over packed size; real files reach about 10
ALWAYS_UNPACKED_BYTES = 2**26  # up to here, whatever the ratio
ARRAY_BYTES = 2**31  # the signals of one file in memory
HEADER_BYTES = 2**16
TEXT_BYTES = 2**27  # a Licel ASCII export
CHANNELS = 256
BINS = 2**20
MEMBERS = 100_000  # files in a zip file
NETCDF_SECONDS = 5.0  # of processor time for one step of the NetCDF library, and one more for each 10 MB
NESTING = 2  # gzip files in a zip file, but no deeper


def check(name: str, what: str, count: int, limit: int) -> None:
    """Refuse a count above its limit."""
    if count > limit:
        raise ReadError(f"{name}: has {count:,} {what}, and the limit is {limit:,}. It is damaged, or must be split.")
