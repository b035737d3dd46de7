"""Small raw files written from the formats' descriptions, for what no real sample shows."""

import netCDF4
import numpy as np

TWO_CHANNELS = (
    "1 0 1 00040 1 0920 7.50 00355.o 0 0 00 000 12 000600 0.100 BT0",
    "1 1 1 00040 1 0920 7.50 00355.o 0 0 00 000 00 000600 3.1746 BC0",
)


def licel_bytes(minute=0, channels=TWO_CHANNELS, site=b"Hillside", place="0340 0011.2 0046.5 00", seed=None):
    """A binary Licel file whose sums are random."""
    rng = np.random.default_rng(minute if seed is None else seed)
    lines = [
        b" a2100420.000000",
        b" %s 04/10/2021 20:%02d:00 04/10/2021 20:%02d:00 %s" % (site, minute, minute + 1, place.encode()),
        b" 0000600 0010 0000000 0010 %02d" % len(channels),
        *(f" {line}".encode() for line in channels),
        b"",
        *(rng.integers(0, 50_000, int(line.split()[3]), dtype="<i4").tobytes() for line in channels),
    ]
    return b"\r\n".join(lines) + b"\r\n"


def licel_export():
    """The ASCII export of 40 bins: 2 mV plus a step a bin, and 0.1 MHz a bin."""
    header = licel_bytes().split(b"\r\n\r\n")[0].decode().replace("\r", "")
    rows = [f"{(49152 + i) / 600 * 100 / 4096:.6g}\t{0.1 * i:.6g}" for i in range(40)]
    return "\n".join([header, "355.000 .o Analog 0 \t355.000 .o Photon Counting 0 ", *rows, ""])


def write_netcdf(path, variables, attrs=None, file_format="NETCDF4"):
    """`variables` maps a name to its dimensions, its values and optionally its attributes."""
    with netCDF4.Dataset(path, "w", format=file_format) as file:
        file.setncatts(attrs or {})
        for name, (dims, values, *rest) in variables.items():
            values = np.ma.asarray(values)
            for dim, size in zip(dims.split(), values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            dtype = {"i": "i4", "U": str}.get(values.dtype.kind, values.dtype)
            variable = file.createVariable(name, dtype, dims.split())
            variable.setncatts(rest[0] if rest else {})
            variable[...] = np.array(values, object) if dtype is str else values
    return path


def write_polly(
    path, angles=(999,) * 6, signal=None, seconds=None, wavelengths=(355, 355, 387), states=(0, 2, 0), **others
):
    """After the header of a real PollyXT file of 2017. `signal` is on (time, height, channel)."""
    times, count = len(angles), len(wavelengths)
    if signal is None:
        echo = np.concatenate([np.zeros(250), 3000 * np.exp(-np.arange(550) / 100)])
        signal = np.random.default_rng(0).poisson(2 + echo[None, :, None] * np.ones((times, 1, count)))
    seconds = 75_600 + 30 * np.arange(times) if seconds is None else np.array(seconds)
    # A non-paralysable 3 ns as a series: true = m (1 + mτ + (mτ)² + ...), with m in MHz.
    polynomial = np.array([0, *(0.003**power for power in range(5))], "f4")
    variables = {
        "raw_signal": ("time height channel", signal),
        "measurement_shots": ("time channel", np.full((times, count), 600)),
        "measurement_time": ("time date_time", np.stack([20170422 + seconds // 86_400, seconds % 86_400], axis=1)),
        "depol_cal_angle": ("time", np.array(angles, "f4")),
        "measurement_height_resolution": ("", np.float32(50)),
        "location_height": ("", np.float32(230)),
        "location_coordinates": ("coordinates", np.array([32.78, 35.02], "f4")),
        "if_center": ("channel", np.array(wavelengths, "f4")),
        "polstate": ("channel", states),
        "telescope": ("channel", [0] * count),
        "deadtime_polynomial": ("polynomial channel", np.tile(polynomial[:, None], count)),
        "pm_voltage": ("channel", np.full(count, 850, "f4")),
        "zenithangle": ("", np.float32(5)),
    }
    return write_netcdf(path, variables | others, {"location": "Haifa"}, "NETCDF3_CLASSIC")


def write_las(folder, channel="532Hitan", signal=None, error=None):
    """After Appendix A of the LAS technical note: profiles of ten minutes from 2019-09-27 08:49."""
    signal = 5 + np.random.default_rng(0).random((3, 50)) if signal is None else signal
    start = 7209 + (529 + 10 * np.arange(len(signal))) / 1440
    described = {"VPMT_V": 1000, "Wavelength_nm": 532, "Polarisation": 0, "Vertical_resolution_m": 7.5}
    variables = {
        "time": ("nrec", start + 5 / 1440, {"Units": "MJD2K"}),
        "starttime": ("nrec", start, {"Units": "MJD2K"}),
        "endtime": ("nrec", start + 10 / 1440, {"Units": "MJD2K"}),
        "nsht": ("nrec", [18_000] * len(signal)),
        "ch": ("nrec npnt", signal.astype("f4"), described | {"Licel_channel": 2, "Units": "a.u."}),
        "err": ("nrec npnt", (signal / 100 if error is None else error).astype("f4")),
    }
    attrs = {"Location": "Rome-Italy", "Longitude": "12.5", "Latitude": "41.9", "Altitude": "75."}
    return write_netcdf(folder / f"rome_010min_{channel}_20190927084900.nc", variables, attrs, "NETCDF3_CLASSIC")


def write_scc_counts(path, channels, **others):
    """`channels` maps an id to one counting channel of simulated profiles at 532 nm. All have the first one's times."""
    first, count = next(iter(channels.values())), len(channels)
    day = first.time.values[0].astype("M8[D]")
    bounds = (first.time_bounds.values - day) // np.timedelta64(1, "s")
    variables = {
        "Raw_Lidar_Data": ("time channels points", np.stack([one.raw_signal for one in channels.values()], 1) * 1.0),
        "channel_ID": ("channels", list(channels)),
        "Laser_Shots": ("time channels", np.stack([one.shots for one in channels.values()], 1).astype(int)),
        "Raw_Data_Start_Time": ("time nb_of_time_scales", bounds[:, :1]),
        "Raw_Data_Stop_Time": ("time nb_of_time_scales", bounds[:, 1:]),
        "Detected_Wavelength": ("channels", [532.0] * count),
        "Raw_Data_Range_Resolution": ("channels", [first.bin_width.item()] * count),
    }
    variables |= {name: ("channels", [value] * count) for name, value in others.items()}
    return write_netcdf(
        path, variables, {"RawData_Start_Date": str(day).replace("-", ""), "RawData_Start_Time_UT": "000000"}
    )


def write_scc(path):
    """An analog channel every 30 s; two counting channels every 60 s, one shorter; dark profiles of 60 and 120 s."""
    rng = np.random.default_rng(0)
    signal = np.ma.masked_array(np.concatenate([rng.random((4, 1, 50)) + 4, rng.poisson(50, (4, 2, 50))], axis=1))
    signal[2:, 1:] = signal[:, 2, 30:] = np.ma.masked
    start = np.ma.masked_less([[0, 0], [30, 60], [60, -1], [90, -1]], 0)
    variables = {
        "Raw_Lidar_Data": ("time channels points", signal),
        "Background_Profile": ("time_bck channels points", np.tile([[[4.0], [2.0], [3.0]]], (1, 1, 50))),
        "channel_ID": ("channels", [7, 5, 6]),
        "id_timescale": ("channels", [0, 1, 1]),
        "Laser_Shots": ("time channels", np.ma.masked_equal([[300, 600, 600]] * 2 + [[300, 0, 0]] * 2, 0)),
        "Raw_Data_Start_Time": ("time nb_of_time_scales", start),
        "Raw_Data_Stop_Time": ("time nb_of_time_scales", start + np.array([30, 60])),
        "Raw_Bck_Start_Time": ("time_bck nb_of_time_scales", [[0, 0]]),
        "Raw_Bck_Stop_Time": ("time_bck nb_of_time_scales", [[30, 120]]),
        "Laser_Pointing_Angle": ("scan_angles", [0.0, 5.0]),
        "Laser_Pointing_Angle_of_Profiles": ("time nb_of_time_scales", np.ones((4, 2), int)),
        "DAQ_Range": ("channels", [100.0, 25.0, 25.0]),
        "Detected_Wavelength": ("channels", [1064.0, 532.0, 607.0]),
        "Raw_Data_Range_Resolution": ("channels", [7.5, 15.0, 15.0]),
        "First_Signal_Rangebin": ("channels", [4, 0, 0]),
        "Trigger_Delay": ("channels", np.ma.masked_less([-1.0, 100.0, -1.0], 0)),
        "Dead_Time": ("channels", np.ma.masked_less([-1.0, 3.7, 4.0], 0)),
    }
    attrs = {"RawData_Start_Date": "20090130", "RawData_Start_Time_UT": "235900"}
    return write_netcdf(path, variables, attrs | {"RawBck_Start_Date": "20090130", "RawBck_Start_Time_UT": "230000"})
