"""Reading a file that grows."""

import h5py
import numpy as np
import pytest

from streamsolve.sources.finding.choice import Choice
from streamsolve.sources.tail import Tail
from tests.helpers import planted, save_hdf5


@pytest.mark.process
@pytest.mark.parametrize("is_damaged", [False, True])
def test_text_that_would_hang_the_library_is_guarded(is_damaged, tmp_path):
    system = planted(9, 2)
    with h5py.File(path := save_hdf5(tmp_path / "s.h5", system.A, system.b), "r+") as file:
        file["A"].attrs["columns"] = ["p", "q"]
    if is_damaged:
        data = bytearray(path.read_bytes())
        at = data.index(b"GCOL") + 16
        data[at : at + 60] = bytes(60)
        path.write_bytes(data)
    tail = Tail(path, Choice(), intercept=False, memory=10**6)
    assert np.array_equal(tail.take(None).A, system.A)
    assert tail.names == (None if is_damaged else ["p", "q"])
    tail.close()
