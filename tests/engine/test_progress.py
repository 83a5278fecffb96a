import numpy as np

from streamsolve.engine.loop import Progress
from streamsolve.engine.progress import progress_display


def test_a_logs_speed_leaves_out_the_time_before_the_first_block(capsys):
    with progress_display() as show:
        for rows, seconds in ((1000, 30.0), (2000, 31.0), (21_000, 40.0)):
            show(Progress(rows, seconds, 0.5, "refining", 120_000, np.zeros(1)))
    assert capsys.readouterr().err.splitlines() == [
        "refining: 1.0k rows, residual 5.00e-01",
        "refining: 21.0k rows, 2.0k rows/s, residual 5.00e-01, time left 0:01:00",
    ]
