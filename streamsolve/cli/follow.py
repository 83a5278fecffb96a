"""`solve --follow`."""

from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from streamsolve._errors import StreamsolveError
from streamsolve._units import parse_size
from streamsolve.cli.outputs import Outputs
from streamsolve.engine.progress import progress_display
from streamsolve.engine.settings import Limits
from streamsolve.live.following import Files, Follower
from streamsolve.live.logs import LogTail, is_log
from streamsolve.live.online import Online
from streamsolve.saving.lock import locked
from streamsolve.sources.design.missing import checked_missing
from streamsolve.sources.finding.among_columns import as_list
from streamsolve.sources.finding.choice import Choice
from streamsolve.sources.tail import Tail
from streamsolve.steppers.table import DEFAULT_METHOD, method_named


def follow(
    sources: list[str],
    outputs: Outputs,
    settings: dict[str, str | None],
    *,
    matrix: str | None = None,
    rhs: str | None = None,
    columns: str | None = None,
    missing: Any = None,
    decimal: str | None = None,
    intercept: bool = False,
    method: str = DEFAULT_METHOD,
    memory: str = "256MB",
    seed: int = 0,
    checkpoint: Path | None = None,
    tol: float | None = None,
    max_rows: int | None = None,
    max_time: str | None = None,
    checkpoint_every: str = "30s",
    **other_flags: object,
) -> None:
    """Solve a file as it grows, deliver the result, and exit.

    `settings` are those of `--set`: the method's, and `half_life`. Any other flag that has a
    value is refused.
    """
    other_flags["fix"] = other_flags.pop("fixed", None)
    _refuse_the_unusable(sources, outputs, other_flags | {"set tol": tol})
    path, method_settings = Path(sources[0]).expanduser(), dict(settings)
    half_life = _parse_half_life(method_settings.pop("half_life", None))
    configured = method_named(method)(**method_settings)
    new_solver = partial(Online, method=configured, half_life=half_life, seed=seed)
    # A first solver finds any fault in the settings now, not when the first row comes.
    new_solver(1)
    identity: dict[str, Any] = {"method": method, **configured.model_dump(mode="json")}
    identity |= {"half_life": half_life, "seed": seed, "intercept": intercept}
    limits = Limits.checked(max_rows, max_time, checkpoint_every)
    outputs.check([path], checkpoint)
    with ExitStack() as stack:
        choice, budget = Choice(matrix, rhs, columns), parse_size(memory)
        tail: Tail | LogTail
        if is_log(path):
            if decimal not in (None, ".", ","):
                raise StreamsolveError(f"--decimal must be '.' or ',', not {decimal!r}.")
            codes = checked_missing(as_list(missing) if isinstance(missing, str) else missing)
            tail = LogTail(path, choice, intercept, codes, decimal)
            identity |= {"source": "a log", "rhs": rhs, "columns": columns}
            identity |= {"missing": codes, "decimal": decimal}
        else:
            tail = stack.enter_context(closing(Tail(path, choice, intercept, budget)))
            _refuse_flags({"missing": missing, "decimal": decimal}, " on HDF5 or Zarr")
        if checkpoint is not None:
            stack.enter_context(locked(checkpoint))
        files = Files(checkpoint, outputs.out, outputs.outliers)
        follower = Follower(tail, identity, new_solver, files, limits)
        display = progress_display()
        result = follower.run(stack.enter_context(display))
    replace(outputs, outliers=None).deliver(result)


def _refuse_flags(flags: dict[str, object], where: str = "") -> None:
    for flag, value in flags.items():
        if value is not None:
            raise StreamsolveError(f"--{flag} cannot be used with --follow{where}. Leave it out.")


def _refuse_the_unusable(sources: list[str], outputs: Outputs, flags: dict[str, object]) -> None:
    _refuse_flags(flags | {"plot": outputs.plot})
    if len(sources) != 1:
        raise StreamsolveError("--follow reads one file or Zarr folder. Name only one.")
    if outputs.outliers is not None and outputs.outliers.suffix.lower() in (".npy", ".json"):
        raise StreamsolveError("With --follow, --outliers is a list that grows. End it in .csv.")


def _parse_half_life(text: str | None) -> float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        raise StreamsolveError(f"half_life must be a number of rows, not {text!r}.") from None
