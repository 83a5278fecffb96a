"""Running a method with its state saved and loaded again after every block."""

from contextlib import contextmanager
from unittest.mock import patch

from streamsolve.engine.loop import Loop
from streamsolve.saving.container import StoredFormat

_FORMAT = StoredFormat("test")


def reload(stepper):
    stepper.load(_FORMAT.from_bytes(_FORMAT.to_bytes(stepper.dump()), "the state"))


@contextmanager
def reloading():
    """Within it, every `solve` must give the bits that it gives without."""
    count = Loop._count

    def count_and_reload(loop, *arguments):
        reload(loop._stepper)
        count(loop, *arguments)

    with patch.object(Loop, "_count", count_and_reload):
        yield
