"""One more pass over the source, to judge every row at the final x."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace

from streamsolve._block import Block
from streamsolve._errors import StreamsolveError
from streamsolve.engine.cluster.feed import Cluster
from streamsolve.results.findings import Judged
from streamsolve.sources import opening
from streamsolve.sources.objects.iterables import StreamSource, open_stream
from streamsolve.sources.schedule.order import in_storage_order
from streamsolve.sources.schedule.plan import Plan
from streamsolve.sources.source import Source, StoredSource
from streamsolve.steppers.base import Judge

_BLOCK_BYTES = 4_000_000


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
            for block in self.blocks(self.source_again(stack)):
                yield Judged(block.index, *self.judge(block), block.b)

    def blocks(self, source: Source) -> Iterator[Block]:
        """In order. Small ones suffice, since each is looked at only once."""
        if not isinstance(source, StoredSource):
            # A stream may be endless, so it is judged as far as the run read it.
            return in_storage_order(source, self.plan, self.rows_read)
        chunk = source.A.chunk_rows
        rows = chunk * max(1, _BLOCK_BYTES // source.row_bytes // chunk)
        plan = replace(self.plan, slab_rows=rows, slabs_per_block=1)
        return in_storage_order(source, plan if rows < self.plan.block_rows else self.plan, None)

    def source_again(self, stack: ExitStack) -> Source:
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
