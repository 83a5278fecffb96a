"""As a program: damage a file of each given format in many seeded ways, and read it each time.

It runs apart from the tests, so that a crash, a hang or a huge allocation is seen as one.
"""

import faulthandler
import random
import resource
import sys
import warnings
from pathlib import Path

import numpy as np

import streamsolve as ss
from streamsolve.sources.schedule.order import in_storage_order
from streamsolve.sources.schedule.plan import make_plan
from tests.helpers import planted
from tests.sources.writers import WRITERS

_MOST_ROWS = 100_000


def damaged(data, rng):
    # Half the time near an end, where formats keep what describes the rest.
    at = rng.choice(
        [rng.randrange(len(data))] * 2
        + [rng.randrange(300) % len(data), -rng.randrange(300) % len(data)]
    )
    size = rng.choice([1, 1, 4, 8, 60])
    return rng.choice(
        [
            data[:at],
            data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :],
            data[:at] + rng.randbytes(size) + data[at + size :],
            data[:at] + rng.choice([b"\0", b"\xff", b"9", b'"']) * size + data[at + size :],
            data[:at] + data[at + size :],
        ]
    )


def outcome(options):
    try:
        with ss.open(**options) as source:
            for block in in_storage_order(source, make_plan(source, 16_000_000), None):
                with np.errstate(all="ignore"):
                    assert (block.A @ np.ones(source.shape.columns)).shape == (len(block),)
                assert block.index[0] < _MOST_ROWS, "rows from nowhere"
    except ss.StreamsolveError:
        return "refused"
    return "read"


def main(folder, seeds, names):
    system = planted(150, 3)
    for name in names:
        (own := Path(folder) / name).mkdir()
        options = WRITERS[name](own, system.A, system.b)
        files = sorted(path for path in own.rglob("*") if path.is_file() and path.stat().st_size)
        for seed in seeds:
            rng = random.Random(f"{name} {seed}")
            original = (path := rng.choice(files)).read_bytes()
            path.write_bytes(damaged(original, rng))
            print(name, seed, end=" ", flush=True)
            faulthandler.dump_traceback_later(30, exit=True)
            print(outcome(options))
            path.write_bytes(original)
    print("peak", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


if __name__ == "__main__":
    faulthandler.enable()
    warnings.filterwarnings("error", category=RuntimeWarning, module="streamsolve")
    main(sys.argv[1], range(int(sys.argv[2]), int(sys.argv[3])), sys.argv[4:] or WRITERS)
