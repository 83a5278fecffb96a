"""One more pass over the source, to judge every row at the final x."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

from streamsolve._errors import StreamsolveError
from streamsolve.engine.cluster.feed import Cluster
from streamsolve.results.findings import Judged
from streamsolve.sources import opening
from streamsolve.sources.objects.iterables import StreamSource, open_stream
from streamsolve.sources.schedule.order import in_storage_order
from streamsolve.sources.schedule.plan import Plan
from streamsolve.sources.source import Source, StoredSource
from streamsolve.steppers.base import Judge


@dataclass(frozen=True)
class JudgingPass:
    source: Source
    judge: Judge
    plan: Plan
    intercept: bool
    rows_read: int
    cluster: Cluster | None

    def __call__(self) -> Iterator[Judged]:
        if self.cluster is not None and self.cluster.is_open:
            yield from self.cluster.judged(self.judge)
            return
        with ExitStack() as stack:
            source = self._source_again(stack)
            # A stream may be endless, so it is judged as far as the run read it.
            last = self.rows_read if isinstance(source, StreamSource) else None
            for block in in_storage_order(source, self.plan, last):
                yield Judged(block.index, *self.judge(block))

    def _source_again(self, stack: ExitStack) -> Source:
        source, provenance = self.source, self.source.provenance
        again: Source
        if isinstance(source, StreamSource):
            if source.replay is None:
                raise StreamsolveError(
                    "Finding outliers takes another pass, and a generator can be read only once. "
                    "Give solve the generator function itself, or use Online, which flags rows."
                )
            again = open_stream(source.replay)
        elif not provenance.closed:
            return source
        elif provenance.recipe is None:
            raise StreamsolveError(f"{provenance.label} is closed, and cannot be opened again.")
        else:
            again = stack.enter_context(opening.open(**provenance.recipe))
        if source.shape.weighted and not again.shape.weighted:
            assert isinstance(source, StoredSource | StreamSource) and source.weights is not None
            again = opening.with_weights(again, source.weights)
        again = opening.with_intercept(again) if self.intercept else again
        if (again.shape.columns, again.shape.rhs_count) != (
            source.shape.columns,
            source.shape.rhs_count,
        ):
            raise StreamsolveError(f"{provenance.label} has changed shape since it was solved.")
        return again
