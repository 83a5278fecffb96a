"""Pictures' checkpoints of earlier releases still resume.

To add a format's files: `python -m tests.saving.test_picture_checkpoints NUMBER`.
"""

import shutil
import sys
from pathlib import Path

import pytest

import streamsolve as ss
from tests.steppers.phase.beamlines import beamline
from tests.steppers.phase.scenes import beam, coded, scan

STORED = Path(__file__).parent / "stored" / "pictures"
CODED = coded((8, 8), bad=0.05)
SCAN = scan(side=16, width=8, step=2, probe=beam(8, 3), photons=1e4, bad=0.01)
REFINED = beamline((16, 16), steps=6, step=2, photons=3000)

# The frames, after how many passes the run stops, and the error that it reaches.
RUNS = {
    "unopened": (CODED, 0.5, 1e-9),
    "coded": (CODED, 9.8, 1e-9),
    "descent": (SCAN, 10, 0.01),
    "rival": (SCAN, 110, 0.01),
    "finished": (SCAN, None, 0.01),
    "refined": (REFINED, 40, 0.15),
}


@pytest.mark.parametrize("path", sorted(STORED.glob("*.checkpoint")), ids=lambda path: path.stem)
def test_a_stored_run_goes_on_to_the_answer(path, tmp_path):
    frames, _, limit = RUNS[path.stem.rpartition("-")[0]]
    result = ss.resume(shutil.copy(path, tmp_path), frames.source(), max_rows=None)
    assert (result.status, frames.error(result.x) < limit) == ("converged", True)


def test_a_released_run_keeps_its_picture(tmp_path):
    result = ss.resume(shutil.copy(STORED / "rival-v2.checkpoint", tmp_path), SCAN.source())
    assert (result.status, SCAN.error(result.x) < 0.01) == ("incomplete", True)


if __name__ == "__main__":
    for name, (frames, passes, _) in RUNS.items():
        checkpoint = STORED / f"{name}-v{sys.argv[1]}.checkpoint"
        if not checkpoint.exists():
            stop = passes and int(passes * frames.source().rows)
            ss.solve(frames.source(), max_rows=stop, checkpoint=checkpoint)
