"""A bounded, fair sample of rows, to look at once x is known."""

import numpy as np

from streamsolve._block import Array, Block

_MOST_ROWS, _MOST_BYTES = 20_000, 4_000_000
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def sample_rows(row_bytes: int, room: int = _MOST_BYTES) -> int:
    return max(1, min(_MOST_ROWS, min(room, _MOST_BYTES) // max(row_bytes, 1)))


def is_drawn(index: Array, halvings: int) -> Array:
    """For one row in 2^`halvings`, spread evenly, and among them all that one more would draw."""
    return np.asarray(index.astype(np.uint64) * _GOLDEN <= np.uint64(2 ** (64 - halvings) - 1))


class StreamSample:
    """Copies of a stream's rows, thinned by half whenever they are too many."""

    def __init__(self, room: int) -> None:
        self._room = room
        self._blocks: list[Block] = []
        self._halvings = self._rows = 0

    def offer(self, block: Block) -> None:
        entries = block.A.size / len(block) + block.b.shape[1]
        most = sample_rows(int(12 * entries), self._room)
        while self._rows + len(block) / 2**self._halvings > most and self._halvings < 60:
            self._halvings += 1
            self._blocks = [self._drawn(it) for it in self._blocks]
            self._rows = sum(map(len, self._blocks))
        if len(drawn := self._drawn(block)):
            self._blocks = [*filter(len, self._blocks), drawn]
            self._rows += len(drawn)

    def _drawn(self, block: Block) -> Block:
        return block.take(np.flatnonzero(is_drawn(block.index, self._halvings)))

    def before(self, row: int) -> Block | None:
        """A reader may have run ahead of the solver."""
        if not (blocks := self._blocks):
            return None
        if isinstance(blocks[0].A, np.ndarray):
            A = np.vstack([it.A for it in blocks])
        else:
            from scipy.sparse import vstack

            A = vstack([it.A for it in blocks], format="csr")
        b, index = (np.concatenate([getattr(it, n) for it in blocks]) for n in ("b", "index"))
        given = [it.weights for it in blocks if it.weights is not None]
        whole = Block(A, b, index, index, np.concatenate(given) if given else None)
        return whole.take(np.flatnonzero(index < row))
