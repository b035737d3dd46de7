"""The coordinates, and the metadata of a slot."""

from .entry import Variable
from .flags import Cloud, Quality, Status

TABLE = {
    "time": Variable("time (UTC)", standard_name="time", dtype="datetime64[ns]", extra={"axis": "T"}),
    "time_bounds": Variable("start and end", dtype="datetime64[ns]"),
    "altitude": Variable("altitude above sea level", "m", "altitude", "float64", extra={"axis": "Z", "positive": "up"}),
    "cell_altitude": Variable("centre of the station's own cell above sea level", "m", dtype="float64"),
    "source": Variable("source of systematic error", dtype="str"),
    "layer": Variable("layer, lowest first", "1", dtype="int32"),
    "status": Variable(
        "why the slot has a result or has none", None, "status_flag", "int8", Status, Status.NO_MEASUREMENT
    ),
    "quality_flag": Variable("doubts about the cell", None, "quality_flag", "int16", Quality),
    "cloud_flag": Variable("clouds in, above and below the cell", dtype="int8", flags=Cloud),
    "measurement_start": Variable("start of the first profile averaged", dtype="datetime64[ns]"),
    "measurement_stop": Variable("end of the last profile averaged", dtype="datetime64[ns]"),
    "profile_count": Variable("raw profiles averaged", "1", dtype="int32"),
    "share_kept": Variable("share of the slot's sky profiles that were averaged", "1"),
    "molecular_signal": Variable("attenuated backscatter of clean air", "m-1 sr-1"),
    "channel_ratio": Variable("analog over counting signal", "mV MHz-1"),
    "digest": Variable("hash of the raw profile, by which a second copy is recognised", dtype="int64"),
    "file_name": Variable("name of the file that the raw profile came from", dtype="str"),
    "solar_elevation": Variable("elevation of the sun at the middle of the slot", "degree", "solar_elevation_angle"),
    "shots": Variable("laser shots", "1", dtype="int32"),
    "zenith_angle": Variable("angle between the beam and the zenith", "degree", "zenith_angle"),
}
