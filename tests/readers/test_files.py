import gzip
import io
import os
import zipfile

import numpy as np
import pytest
import xarray as xr

from lidararray import readers
from lidararray.errors import InputError, ReadError
from tests.readers.made_files import TWO_CHANNELS, licel_bytes


@pytest.fixture
def folder(tmp_path):
    """Three minutes, named against the order of time."""
    (tmp_path / "raw/deep").mkdir(parents=True)
    for name, minute in (("a", 2), ("b", 0), ("deep/c", 1)):
        (tmp_path / "raw" / name).write_bytes(licel_bytes(minute))
    return tmp_path / "raw"


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def test_files_folders_and_globs_are_found_once(folder):
    (folder / ".DS_Store").touch()
    (folder / "loop").symlink_to(folder)
    found = readers.find_files([folder, folder / "deep/../a", f"{folder}/d*/c"])
    assert found == [folder / "a", folder / "b", folder / "deep/c"]


def test_a_folder_with_brackets_is_no_glob(folder):
    assert len(readers.find_files(folder.rename(folder.with_name("raw [old]")))) == 3


@pytest.mark.parametrize(
    ("name", "cause"), [("gone", "no such file"), ("*.dat", "no file matches"), ("new", "no files")]
)
def test_a_path_without_files_is_named(folder, name, cause):
    (folder / "new").mkdir()
    with pytest.raises(InputError, match=cause) as error:
        readers.find_files([folder, folder / name])
    assert str(folder / name) in str(error.value)


def test_profiles_are_sorted_and_a_copy_counts_once(folder):
    (folder / "copy").write_bytes(licel_bytes(1))
    assert readers.read(folder).time.dt.strftime("%M:%S").values.tolist() == ["00:30", "01:30", "02:30"]
    (folder / "same second, other sums").write_bytes(licel_bytes(1, seed=9))
    assert readers.read(folder).sizes["time"] == 4


def test_a_bad_file_is_named_and_the_rest_is_read(folder):
    (folder / "shifted").write_bytes(licel_bytes(0, seed=5)[:-164] + b"\0" * 164)
    (folder / "link").symlink_to(folder / "gone")
    with pytest.warns(UserWarning, match="(?s)link: cannot be opened.*shifted: channel BT0"):
        assert readers.read(folder).sizes["time"] == 3
    [(raw, sources)], errors = readers.read_files(readers.find_files(folder))
    assert len(errors) == 2
    for profile, source in zip(raw.raw_signal.values, sources, strict=True):
        np.testing.assert_array_equal(profile, readers.read(source).raw_signal[0])


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no pipes here")
def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ReadError, match="not a regular file"):
        readers.read_file(tmp_path / "pipe")


def test_one_of_several_setups_can_be_chosen(folder):
    (folder / "other").write_bytes(licel_bytes(5, TWO_CHANNELS[:1]))
    key = readers.setup_key(readers.read(folder / "other"))
    with pytest.raises(InputError, match=f'(?s)2 set-ups.*setup="{key}": 1 profiles'):
        readers.read(folder)
    assert readers.read(folder, setup=key).channel.values.tolist() == ["BT0"]
    with pytest.raises(InputError, match=f'Did you mean "{key}"'):
        readers.read(folder, setup=key[:-1])


def test_the_setup_key_never_changes(folder):
    raw = readers.read(folder)
    # Archives name their groups by it: this value was recorded for the first format version.
    assert readers.setup_key(raw) == "bee68ac7f9"
    reordered = raw[sorted(raw.data_vars)].isel(time=[1]).drop_attrs()
    assert readers.setup_key(reordered.assign_coords(channel=raw.channel.astype(object))) == readers.setup_key(raw)
    assert readers.setup_key(raw.assign_coords(bin_width=raw.bin_width * 2)) != readers.setup_key(raw)
    assert readers.setup_key(raw.assign(raw_signal=raw.raw_signal.astype(float))) != readers.setup_key(raw)


def test_zip_and_gzip_files_are_read_by_content(folder, tmp_path):
    members = {"../../a": licel_bytes(0), "/b.gz": gzip.compress(licel_bytes(1)), "__MACOSX/._a": b"x"}
    (tmp_path / "packed").mkdir()
    (tmp_path / "packed/one").write_bytes(zipped(members))
    (tmp_path / "packed/two").write_bytes(gzip.compress(licel_bytes(2)))
    before = set(tmp_path.rglob("*"))
    xr.testing.assert_identical(readers.read(tmp_path / "packed"), readers.read(folder))
    assert set(tmp_path.rglob("*")) == before


def test_a_bad_member_is_named_and_the_others_are_read(tmp_path):
    (tmp_path / "day.zip").write_bytes(zipped({"good": licel_bytes(), "cut": licel_bytes(1)[:-50]}))
    [(_, sources)], [error] = readers.read_files([tmp_path / "day.zip"])
    assert sources == [str(tmp_path / "day.zip")]
    assert str(error).startswith(f"{tmp_path}/day.zip:cut: is cut short")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: gzip.compress(bytes(2**20)) * 100, "when unpacked, and the limit is"),
        (lambda: zipped({"zeros": bytes(2**26 + 1)}), "when unpacked, and the limit is"),
        (lambda: gzip.compress(zipped({"a.gz": gzip.compress(licel_bytes())})), "packed more than 2 times"),
        (lambda: gzip.compress(licel_bytes())[:-20], "cannot be unpacked"),
        (lambda: zipped({}), "without files"),
    ],
)
def test_packed_files_have_limits(tmp_path, content, message):
    (tmp_path / "packed").write_bytes(content())
    with pytest.raises(ReadError, match=message):
        readers.read_file(tmp_path / "packed")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("real/licel_manaus_20120616_night_cirrus/sonde_data.txt", "looks like a sounding"),
        ("real/aeronet/20170928_20170928_Sao_Paulo.tot_lev20", "sun photometer"),
        ("real/pollyxt_products/2019_03_22_Fri_ARI_18_00_02_2000_2125_profiles.nc", "no lidar signals"),
        ("real/overlap_functions/arielle_overlap_532.txt", "not a raw lidar file"),
    ],
)
def test_files_of_other_kinds_get_a_short_message(data, name, message):
    with pytest.raises(ReadError, match=message) as error:
        readers.read_file(data / name)
    assert len(str(error.value).removeprefix(str(data / name))) < 120
