"""Small simulated stations of one day each, on which the keys of the station file are tried."""

from dataclasses import replace

import numpy as np
import xarray as xr

import lidararray
from lidararray.simulate import Drift, Lidar, Session, Simulation, boundary_layer, cirrus, dust, smoke, water_cloud
from lidararray.station.site import Grid
from tests.readers.made_files import write_scc_counts

DAY = "2024-06-05"
AEROSOL = [boundary_layer(1500, 1e-4), dust(2500, 3500, 6e-5)]
RECORD = {"bins": 1200, "profile_seconds": 900}
KLETT = {"method": "klett", "elastic": "355"}
RAMAN = {"method": "raman", "elastic": "355", "raman": "387"}
LAYERED = {"method": "layered", "elastic": "355"}
ATTENUATED = {"method": "attenuated", "elastic": "355"}


def at(clock):
    return f"{DAY}T{clock}:00"


def simulated(lidar, sky, sessions):
    return Simulation(lidar, sky, sessions, seed=1, grid=Grid(step_m=120, top_m=12000))


def write(folder, simulation, products, **tables):
    """An archive with these products in place of the simulator's own."""
    simulation.write_raw(folder / "raw")
    simulation.write_station(folder, products=dict.fromkeys(simulation.settings().products) | products, **tables)
    assert not lidararray.ingest(folder, folder / "raw", workers=0).failures


def process(folder):
    assert not lidararray.process(folder, workers=0).failures


def clear(folder):
    """An hour of night, a dark measurement and half an hour of sun, with the files that keys can name."""
    lidar = Lidar.of("355", "387", **RECORD, dark_pattern_mv=0.004)
    # By day, the Raman signal is too noisy to give a lidar ratio.
    lidar = lidar.changed("387", sky_mhz=1e5)
    sessions = [Session(at("00:00"), 60), Session(at("02:00"), 15, "dark"), Session(at("10:00"), 30)]
    simulation = simulated(lidar, AEROSOL, sessions)
    signals = {"355_analog": {"channels": ["BT0"]}, "387_analog": {"channels": ["BT1"]}}
    # A preview finds only the estimates that some product has needed: here the constant and the night's lidar ratio.
    products = {"klett": KLETT, "raman": RAMAN, "from_raman": KLETT | {"lidar_ratio_from": ["raman"]}}
    write(folder, simulation, products, signals=signals, clouds={"signal": "355"}, calibration={"signals": ["355"]})
    for name, text in (TABLES | soundings(simulation)).items():
        (folder / name).write_text(text)
    process(folder)


TABLES = {
    "overlap.csv": "range_m,overlap,other\n0,0,0\n100,0.1,0.2\n200,0.5,0.6\n300,0.9,0.95\n400,1,1\n",
    "overlap_by_bin.csv": "overlap\n0\n0.1\n0.5\n0.9\n1\n1\n",
    "lidar_ratio.csv": "altitude_m,lidar_ratio,other\n1000,45,30\n6000,60,40\n",
}


def soundings(simulation):
    """Launches at 00 and 12 UTC. Beside each column there is another, and some headers state a wrong unit."""
    altitude = np.arange(340.0, 20_000, 500)
    pascal, kelvin = simulation.air.state(altitude)
    launches = [
        (z, p / 100, t - 273.15 + hour / 4, hour)
        for hour in (0, 12)
        for z, p, t in zip(altitude, pascal, kelvin, strict=True)
    ]

    def table(header, row):
        return "\n".join([header, *(",".join(map(str, row(*level))) for level in launches), ""])

    usual = "time,altitude_m,pressure_hpa,temperature_c"
    return {
        "launches.csv": table(
            f"{usual},other_start,other_m,other_hpa,other_c",
            lambda z, p, t, hour: (at(f"{hour:02}:00"), z, p, t, at(f"{hour + 3:02}:00"), z + 50, p * 1.01, t + 2),
        ),
        "in_kpa.csv": table(usual, lambda z, p, t, hour: (at(f"{hour:02}:00"), z, p / 10, t)),
        "in_fahrenheit.csv": table(usual, lambda z, p, t, hour: (at(f"{hour:02}:00"), z, p, 1.8 * t + 32)),
        "day_first.csv": table(usual, lambda z, p, t, hour: (f"05/06/2024 {hour:02}:00", z, p, t)),
    }


def bowed(folder):
    """A night that shows a lifted analog baseline, and a noon of the next day in which analog serves alone."""
    lidar = Lidar.of("355", bins=4096, profile_seconds=900, sky_mhz=60.0, distortion=-1e-3)
    sessions = [Session("2024-06-04T22:00", 30), Session(at("10:00"), 30)]
    write(folder, simulated(lidar, AEROSOL, sessions), {"klett": KLETT | {"reference_m": [4000, 5000]}})


def cloudy(folder):
    """A slot each of cirrus, of dense smoke under a faint cirrus, and of clear sky that turns overcast."""
    clouds = [
        cirrus(8000, 9000, 2e-4, end=at("00:30")),
        smoke(4200, 4500, 1e-3, start=at("00:30"), end=at("01:00")),
        cirrus(9000, 10000, 2e-5, start=at("00:30"), end=at("01:00")),
        water_cloud(1800, 2100, start=at("01:15")),
    ]
    simulation = simulated(Lidar.of("355", "387", **RECORD), AEROSOL + clouds, [Session(at("00:00"), 90)])
    signals = {"355_analog": {"channels": ["BT0"]}}
    write(folder, simulation, {"klett": KLETT, "raman": RAMAN}, signals=signals)


def two_telescopes(folder):
    """A far and a near telescope at 355 nm, the near one with a spare receiver, and two more wavelengths."""
    far = Lidar.of("355", "532", "1064", **RECORD, full_overlap_m=900)
    near = replace(far["355"], name="355_near", rate_mhz=1.0, full_overlap_m=150, detection="counting")
    lidar = replace(far, receivers=(*far.receivers, near, replace(near, name="355_spare")))
    products = {
        "klett": KLETT,
        "iterative": KLETT | {"method": "iterative", "lidar_ratio_sr": 40},
        "near": KLETT | {"elastic": "355_near"},
        "spare": KLETT | {"elastic": "355_spare"},
        "green": KLETT | {"elastic": "532"},
        "infrared": KLETT | {"elastic": "1064"},
        "merged": {"method": "merged", "near": "near", "far": "klett"},
        "angstrom": {"method": "angstrom", "first": "klett", "second": "green"},
    }
    signals = {"joined": {"near": "355_near", "far": "355"}, "355_analog": {"channels": ["BT0"], "full_overlap_m": 900}}
    write(folder, simulated(lidar, AEROSOL, [Session(at("00:00"))]), products, signals=signals)


def polarized(folder):
    """Parallel, cross and total light, and a ±45° calibration that is not declared."""
    lidar = Lidar.of("532p", "532s", "532", bins=1200, profile_seconds=300)
    turns = [Session(at("00:30"), 10, "plus45", declared=False), Session(at("00:40"), 10, "minus45", declared=False)]
    simulation = simulated(
        lidar, AEROSOL, [Session(at("00:00")), *turns, Session(at("00:50"), 10), Session(at("06:00"), 10)]
    )
    signals = {f"{name}_analog": {"channels": [f"BT{i}"]} for i, name in enumerate(("532p", "532s", "532"))}
    signals["with_total"] = {"total": "532", "cross": "532s", "gain_ratio": 1.25}
    write(folder, simulation, {"klett": KLETT | {"elastic": "532t"}}, signals=signals)
    process(folder)


def covered(folder):
    """A telecover measurement that is not declared."""
    names = ("north", "east", "south", "west")
    sectors = [Session(at(f"00:{30 + 5 * i}"), 5, name, declared=False) for i, name in enumerate(names)]
    lidar = Lidar.of("355", bins=1200, profile_seconds=300)
    write(folder, simulated(lidar, AEROSOL, [Session(at("00:00")), *sectors, Session(at("00:50"), 10)]), {})


def single_calculus(folder):
    """The chain's files: an hour of sky in the channels 1 and 2, and a calibration within it in 11 to 14."""
    lidar = Lidar.of("532p", "532s", bins=1200, profile_seconds=300, rotation=3.0, detection="counting")
    lidar = lidar.changed("532p", rate_mhz=10.0).changed("532s", rate_mhz=10.0, gain=0.6)
    turns = [Session(at("00:20"), 5, "plus45", declared=False), Session(at("00:25"), 5, "minus45", declared=False)]
    simulation = simulated(lidar, AEROSOL, [Session(at("00:00"), 20), *turns, Session(at("00:30"))])
    raw = simulation.raw().load()
    sky, plus, minus = (
        [raw.isel(time=rows, channel=i) for i in (0, 1)] for rows in ([0, 1, 2, 3, *range(6, 12)], [4], [5])
    )
    (folder / "raw").mkdir()
    write_scc_counts(folder / "raw/sky.nc", {1: sky[0], 2: sky[1]}, Dead_Time=4.0)
    # In the order of PollyXT-SCC-Pipelines.
    calibration = {11: plus[0], 12: minus[0], 13: plus[1], 14: minus[1]}
    write_scc_counts(folder / "raw/calibration.nc", calibration, Dead_Time=4.0, Pol_Calib_Range_Max=2500.0)
    signals = {
        "532p": {"channels": ["1"], "plus45_channels": ["11"], "minus45_channels": ["12"]},
        "532s": {"channels": ["2"], "plus45_channels": ["13"], "minus45_channels": ["14"]},
    }
    simulation.write_station(folder, channels=None, signals=signals, photometer=None)
    assert not lidararray.ingest(folder, folder / "raw", workers=0).failures
    return simulation


def mixed_layers(folder):
    """Smoke directly on dust: alike in backscatter at 532 nm, and unlike in all else."""
    sky = [boundary_layer(1200, 1e-4), dust(2400, 3900, 1e-4, edge=200), smoke(3900, 5400, 1.8e-4, lidar_ratio=90)]
    lidar = Lidar.of("532p", "532s", "607", "1064", **RECORD, noise=False)
    products = {"raman": {"method": "raman", "elastic": "532", "raman": "607"}, "infrared": KLETT | {"elastic": "1064"}}
    write(folder, simulated(lidar, sky, [Session(at("00:00"))]), products)


def drifting(folder):
    """A profile every hour from a laser that fades and is repaired at 06 UTC. The day's last one is overcast.

    One profile on each neighbouring day shows that the repair lasts.
    """
    lidar = Lidar.of("355", **RECORD, power=Drift(DAY, per_day=-0.01, jumps={at("06:00"): 1.3}))
    sessions = [Session(at(f"{hour:02}:00"), 15) for hour in (*range(12), 20)]
    sessions += [Session(np.datetime64(at("00:00")) + np.timedelta64(hours, "h"), 15) for hours in (-20, 31)]
    sky = [*AEROSOL, water_cloud(4500, 4800, start=at("20:00"), end=at("21:00"))]
    signals = {"355_analog": {"channels": ["BT0"]}}
    write(folder, simulated(lidar, sky, sessions), {"klett": KLETT, "attenuated": ATTENUATED}, signals=signals)
    process(folder)


def calibrated(folder):
    """A file of PollyNET's Picasso, which holds attenuated backscatter and volume depolarisation."""
    simulation = simulated(Lidar.of("355", "532", **RECORD), AEROSOL, [Session(at("00:00"))])
    truth = simulation.truth(fine=True)
    names = {"attenuated_backscatter": "attenuated_backscatter", "volume_depolarization_ratio": "volume_depolarization"}
    variables = {
        f"{theirs}_{nm}nm": (("time", "height"), truth[ours].sel(wavelength=nm, method="nearest").values)
        for theirs, ours in names.items()
        for nm in (355, 532)
    }
    height = ("height", truth["altitude"].values - simulation.site.altitude_m, {"units": "m"})
    (folder / "raw").mkdir()
    xr.Dataset(variables, {"time": truth["time"].values, "height": height}).to_netcdf(folder / "raw" / "att_bsc.nc")
    signals = {name: {"channels": [name]} for name in ("att_bsc_532", "vol_depol_355", "vol_depol_532")}
    signals |= {"355": None, "532": None, "both": {"total": "att_bsc_532", "volume_depolarization": "vol_depol_532"}}
    products = dict.fromkeys(simulation.settings().products) | {"attenuated": ATTENUATED | {"elastic": "both"}}
    simulation.write_station(folder, channels=None, signals=signals, products=products)
    assert not lidararray.ingest(folder, folder / "raw", workers=0).failures


def two_nights(folder):
    """One slot of a Raman lidar, and another three days later."""
    sessions = [Session(np.datetime64(at("00:00")) + np.timedelta64(days, "D")) for days in (0, 3)]
    write(folder, simulated(Lidar.of("355", "387", **RECORD), AEROSOL, sessions), {"raman": RAMAN})


def plain(folder):
    """One slot of one product, to export."""
    write(folder, simulated(Lidar.of("355", **RECORD), AEROSOL, [Session(at("00:00"))]), {"klett": KLETT})
    process(folder)
