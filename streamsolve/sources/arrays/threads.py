"""Decoding on several cores, with a bounded amount of work in flight."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from streamsolve._cores import cores

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 4
_BYTES_IN_FLIGHT = 16_000_000


def decoding_threads(item_bytes: int = 1) -> int:
    """Fewer for large items."""
    return threads_that_fit(min(cores(), _MOST_THREADS), item_bytes)


def threads_that_fit(threads: int, item_bytes: int) -> int:
    return max(1, min(threads, _BYTES_IN_FLIGHT // max(item_bytes, 1)))


def map_in_order(work: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """Unlike an executor's `map`, this draws items only as fast as results are taken."""
    if threads == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads, "streamsolve-decode") as pool:
        running: deque[Future[R]] = deque()
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def one_ahead(items: Iterator[T]) -> Iterator[T]:
    """Another thread draws each item, none of which is None, while the last is in use."""
    if decoding_threads() == 1:
        yield from items
        return
    with ThreadPoolExecutor(1, "streamsolve-decode") as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


def run_all(work: Callable[[T], object], items: list[T], threads: int) -> None:
    """Each thread, this one included, takes the next item until none is left or one fails."""
    waiting = deque(items)

    def drain() -> None:
        try:
            while True:
                try:
                    item = waiting.popleft()
                except IndexError:
                    return
                work(item)
        finally:
            waiting.clear()

    helpers = min(threads, len(items)) - 1
    if helpers < 1:
        drain()
        return
    with ThreadPoolExecutor(helpers, "streamsolve-decode") as pool:
        others = [pool.submit(drain) for _ in range(helpers)]
        drain()
        for other in others:
            other.result()
