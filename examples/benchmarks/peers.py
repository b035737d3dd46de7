"""The peers' half of speed.py. It runs in their own venv, on arrays that speed.py saved."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import scipy.integrate

# lidar-processing 0.3.0 uses names that SciPy has removed.
scipy.integrate.cumtrapz = scipy.integrate.cumulative_trapezoid
scipy.integrate.trapz = scipy.integrate.trapezoid


def best_of(repeats, function):
    """The least CPU time of some calls after a first one, and the result."""
    result, seconds = function(), []
    for _ in range(repeats):
        del result
        start = time.process_time()
        result = function()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def main(scratch: Path, manaus: Path) -> None:
    from atmospheric_lidar.licel import LicelFile
    from lidar_processing.elastic_retrievals import klett_backscatter_aerosol
    from lidar_processing.raman_retrievals import retrieve_raman_extinction
    from lidarpy.data.read_binary import GetData

    given = dict(np.load(scratch / "given.npz"))
    case = json.loads((scratch / "case.json").read_text())
    names = sorted(path.name for path in manaus.iterdir())
    klett = (
        case["lidar_ratio"],
        given["backscatter"],
        case["middle"],
        case["half"],
        0.0,
        case["step"],
        case["air_ratio"],
    )
    raman = (case["step"], *case["wavelengths"], *given["extinctions"], 1.0, given["density"], case["window_bins"], 1)
    calls = {
        "klett": lambda: [klett_backscatter_aerosol(profile, *klett) for profile in given["elastic"]],
        "raman": lambda: [retrieve_raman_extinction(profile, *raman) for profile in given["raman"]],
        "lidarpy": lambda: GetData(str(manaus), names).get_xarray()["raw"].values,
        "atmospheric-lidar": lambda: [
            [channel.raw_data for channel in LicelFile(str(manaus / name), use_id_as_name=True).channels.values()]
            for name in names
        ],
    }
    seconds, answers = {}, {}
    for name, call in calls.items():
        seconds[name], answers[name] = best_of(3, call)
    np.savez(scratch / "answers.npz", **{name: np.asarray(answer) for name, answer in answers.items()})
    (scratch / "seconds.json").write_text(json.dumps(seconds))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
