from dataclasses import dataclass, field

from streamsolve.steppers.table import method_named
from tests.helpers import planted


def linear():
    system = planted(6000, 12, noise=1e-3)
    return system.A, system.b


@dataclass(frozen=True)
class Case:
    method: str
    settings: dict = field(default_factory=dict)
    system: object = linear
    """Makes A and b, large enough to take several blocks of `memory`."""
    memory: str = "400kB"
    max_rows: int = 25_000
    sources: tuple = ()
    """Only these, for a variant of a method whose plain case meets them all."""

    def configured(self):
        return method_named(self.method)(**self.settings)

    def options(self):
        return {"method": self.configured(), "memory": self.memory, "max_rows": self.max_rows}
