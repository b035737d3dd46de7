import pytest

import lidararray
from lidararray.simulate import Lidar, Session, Simulation, boundary_layer, cirrus, dust

CREDITS = {
    "institution": "Universität Hügel",
    "institution_acronym": "UHUE",
    "system": "HILDA",
    "hoi_system_id": 7,
    "hoi_configuration_id": 8,
    "pi": {"name": "Ada Maria Muster", "email": "ada@example.org", "address": "Weg 1; Hügel; Italy"},
}


@pytest.fixture(scope="session")
def archive(tmp_path_factory):
    """Two slots on the last of June, and on the first of July one with a cirrus and one of dark profiles."""
    folder = tmp_path_factory.mktemp("export") / "archive"
    simulation = Simulation(
        Lidar.of("355", "387", "532p", "532s", bins=2048, profile_seconds=180),
        [boundary_layer(1500, 1e-4), dust(2500, 4500, 8e-5), cirrus(11_000, 12_000, start="2024-07-01T00:00")],
        [
            Session("2024-06-30T22:00", minutes=60),
            Session("2024-07-01T00:00", minutes=30),
            Session("2024-07-01T01:00", 9, "dark"),
        ],
        seed=1,
    )
    period = {"start": "2024-06-30T22:30:00", "end": "2024-06-30T23:00:00"}
    simulation.write(
        folder,
        credits=CREDITS,
        products={
            "layered_355": {"method": "layered", "elastic": "355"},
            "attenuated_355": {"method": "attenuated", "elastic": "355"},
            "raman_355": {"extinction": "unweighted", "angstrom": 0.8},
        },
        periods=[period | {"products": {"klett_532": {"reference_m": [7000, 9000], "reference_ratio": 1.02}}}],
    )
    assert not lidararray.run(folder, folder / "raw", report=False, workers=0).failures
    return folder


@pytest.fixture(scope="session")
def stored(archive):
    """A group's measured slots."""

    def measured(name):
        dataset = lidararray.open_archive(archive).product(name).compute()
        return dataset.isel(time=dataset.status.values == 0)

    return measured
