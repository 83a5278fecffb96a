"""Every way in which a file under --data can point at one that is not."""

import gzip
import os
import shutil

import h5py
import numpy as np
import pytest

import streamsolve as ss
from streamsolve.service.jobs.confinement import Confinement
from streamsolve.service.jobs.schemas import JobRequest
from tests.helpers import planted, save_hdf5, save_zarr

SYSTEM = planted(40, 2)


@pytest.fixture
def data(tmp_path, monkeypatch):
    """Beside it, and named like it, is a folder with the same files."""
    for folder in (tmp_path / "data", tmp_path / "data-private"):
        (folder / "sub").mkdir(parents=True)
        save_hdf5(folder / "system.h5", SYSTEM.A, SYSTEM.b)
        save_zarr(folder / "system.zarr", SYSTEM.A, SYSTEM.b)
        SYSTEM.b.tofile(folder / "b.raw")
    monkeypatch.chdir(tmp_path / "data")
    return tmp_path / "data"


def hdf5_with(put_b, name="made.h5"):
    with h5py.File(name, "w") as file:
        file["A"] = SYSTEM.A
        put_b(file)
    return {"source": name}


def external_link(target, name="made.h5"):
    return hdf5_with(lambda file: file.update(b=h5py.ExternalLink(str(target), "b")), name)


def virtual(target):
    layout = h5py.VirtualLayout((40,), "f8")
    layout[:] = h5py.VirtualSource(str(target), "b", (40,))
    return hdf5_with(lambda file: file.create_virtual_dataset("b", layout))


def external_storage(target):
    return hdf5_with(lambda f: f.create_dataset("b", (40,), "f8", external=[(target, 0, 320)]))


def link(name, target):
    if os.path.isdir(name):  # noqa: PTH112
        shutil.rmtree(name)
    elif os.path.exists(name):  # noqa: PTH110
        os.remove(name)  # noqa: PTH107
    os.symlink(target, name)  # noqa: PTH211
    return name


def soft_link_through_a_group(folder):
    def put_b(file):
        file["deep/away"] = h5py.ExternalLink(f"{folder}/system.h5", "/")
        file["b"] = h5py.SoftLink("/deep/away/b")

    return hdf5_with(put_b) | {"matrix": "A", "rhs": "b"}


def zarr_with_link(part, folder):
    save_zarr("made.zarr", SYSTEM.A, SYSTEM.b)
    link(f"made.zarr/{part}", f"{folder}/system.zarr/{part}")
    return {"source": "made.zarr"}


# Each makes a request that reads from `folder`; `up` is the way there from the data folder.
ROUTES = {
    "absolute path": lambda folder, up: {"source": f"{folder}/system.h5"},
    "relative path": lambda folder, up: {"source": f"sub/../{up}/system.h5"},
    "list": lambda folder, up: {"source": ["system.zarr", f"{up}/system.h5"]},
    "pattern": lambda folder, up: {"source": f"{up}/sys*.h5"},
    "link": lambda folder, up: {"source": link("l.h5", f"{folder}/system.h5")},
    "link to a folder": lambda folder, up: {"source": f"{link('l', folder)}/system.h5"},
    "pattern over a link": lambda folder, up: link("l", folder) and {"source": "[l]/system.h5"},
    "linked Zarr array": lambda folder, up: zarr_with_link("b", folder),
    "linked Zarr chunk": lambda folder, up: zarr_with_link("b/c/0", folder),
    "rhs": lambda folder, up: {"source": "system.h5", "rhs": f"{folder}/system.h5"},
    "rhs with a name": lambda folder, up: {"source": "system.h5", "rhs": f"{folder}/system.h5:b"},
    "rhs pattern": lambda folder, up: {"source": "system.h5", "rhs": f"{folder}/sys*.h5:b"},
    "rhs that links": lambda folder, up: {
        "source": "system.h5",
        "rhs": external_link(f"{folder}/system.h5")["source"] + ":b",
    },
    "external link": lambda folder, up: external_link(f"{folder}/system.h5"),
    "relative external link": lambda folder, up: external_link(f"../{up}/system.h5", "sub/m.h5"),
    "chain of links": lambda folder, up: external_link(
        external_link(f"{folder}/system.h5", "next.h5")["source"]
    ),
    "external link to a link": lambda folder, up: external_link(link("l", f"{folder}/system.h5")),
    "soft link": lambda folder, up: soft_link_through_a_group(folder),
    "virtual": lambda folder, up: virtual(f"{folder}/system.h5"),
    "relative virtual": lambda folder, up: virtual(f"{up}/system.h5"),
    "external storage": lambda folder, up: external_storage(f"{folder}/b.raw"),
    "relative external storage": lambda folder, up: external_storage(f"{up}/b.raw"),
}


def check(data, request):
    return Confinement(data).check_request(JobRequest(**request))


@pytest.mark.parametrize("route", ROUTES)
def test_a_route_that_leads_outside_is_refused(data, route):
    request = ROUTES[route](f"{data}-private", "../data-private")
    with pytest.raises(ss.StreamsolveError, match="outside --data"):
        check(data, request)


@pytest.mark.parametrize("route", ROUTES)
def test_the_same_route_inside_is_read(data, route):
    with ss.open(**check(data, ROUTES[route](data, "."))) as source:
        Confinement(data).check_files(source.provenance.files)
        assert np.array_equal(source.read([(0, 40)]).b[:, 0], SYSTEM.b)


@pytest.mark.parametrize("field", ["source", "rhs"])
@pytest.mark.parametrize("name", ["-", "file://system.h5", "memory://system.h5", "../absent"])
def test_what_is_no_file_under_data_is_refused_unopened(data, field, name):
    with pytest.raises(ss.StreamsolveError, match="outside --data"):
        check(data, {"source": "system.h5", field: name})


def test_what_cannot_be_checked_is_refused(data):
    os.mkfifo("pipe")
    external_storage(f"{data}-private/b.raw")
    (data / "made.gz").write_bytes(gzip.compress((data / "made.h5").read_bytes()))
    (data / "cut.h5").write_bytes((data / "system.h5").read_bytes()[:300])
    faults = {
        "pipe": "not an ordinary",
        "made.gz": "Unpack",
        "cut.h5": "truncated",
        ".": "must name",
    }
    for source, word in faults.items():
        with pytest.raises(ss.StreamsolveError, match=word):
            check(data, {"source": source})


def test_links_in_a_circle_end(data):
    link("system.zarr/again", data / "system.zarr")
    external_link("made.h5")
    assert len(check(data, {"source": ["system.zarr", "made.h5"]})["source"]) == 2
