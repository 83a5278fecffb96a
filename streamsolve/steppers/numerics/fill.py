"""The size of a sparse Cholesky factor, known before it is formed.

qdldl orders and factors in one call, so the elimination is first rehearsed here on the pattern
alone, with the degrees of Amestoy, Davis and Duff, "An approximate minimum degree ordering
algorithm". An eliminated node becomes an element, which stands for the clique of its members.
"""

from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve.steppers.jit import kernel

_NODE, _ELEMENT, _GONE = range(3)
_HUB = 10
"""Times √n. A node with more neighbours is left to the last, or every step would scan them."""


def factor_cost(N: Any, most_entries: float, most_flops: float) -> tuple[float, float]:
    """The factor's entries, and the multiplications that form it; infinite once past a limit."""
    n = N.shape[0]
    is_hub = np.diff(N.indptr) > max(_HUB * np.sqrt(n), 16)
    members = np.empty(int(min(most_entries, n * n / 2)) + n, np.int32)
    starts, adjacent = N.indptr.astype(np.int64), N.indices.astype(np.int32)
    kind, limits = np.where(is_hub, _GONE, _NODE), (float(most_entries), float(most_flops))
    return _eliminate(starts, adjacent, is_hub, kind, int(is_hub.sum()), members, *limits)


@kernel
def _eliminate(
    starts: Array,
    adjacent: Array,
    is_hub: Array,
    kind: Array,
    hubs: int,
    members: Array,
    most_entries: float,
    most_flops: float,
) -> tuple[float, float]:
    n = len(is_hub)
    ends, degree = starts[1:].copy(), np.zeros(n, np.int64)
    # The nodes of each degree d form a ring, through the extra node n + d.
    before, after = np.arange(2 * n + 1), np.arange(2 * n + 1)
    hubs_met = np.zeros(n, np.int64)
    for i in range(n):
        if kind[i] == _NODE:
            for j in adjacent[starts[i] : ends[i]]:
                degree[i] += j != i and kind[j] == _NODE
                hubs_met[i] += is_hub[j]
            _link(before, after, i, n + degree[i])
    first, size = np.zeros(n, np.int64), np.zeros(n, np.int64)
    outside, seen = np.zeros(n, np.int64), np.full(n, -1)
    entries, flops, used, least = 0.0, 0.0, 0, 0
    for left in range(n - hubs - 1, -1, -1):
        while after[n + least] == n + least:
            least += 1
        p = after[n + least]
        _unlink(before, after, p)
        kind[p], first[p], seen[p] = _GONE, used, p
        for q in adjacent[starts[p] : ends[p]]:
            if kind[q] == _ELEMENT:
                kind[q], hubs_met[p] = _GONE, min(hubs_met[p] + hubs_met[q], hubs)
                for i in members[first[q] : first[q] + size[q]]:
                    if seen[i] != p:
                        seen[i], members[used], used = p, i, used + 1
            elif kind[q] == _NODE and seen[q] != p:
                seen[q], members[used], used = p, q, used + 1
        clique = members[first[p] : used]
        size[p], column = len(clique), float(len(clique) + hubs_met[p])
        if len(clique) == left:
            hubs += left + 1
            break
        entries, flops = entries + column, flops + column**2
        # Its members will form a dense block at the least.
        if entries + column**2 / 2 > most_entries or flops + column**3 / 3 > most_flops:
            return np.inf, np.inf
        for i in clique:
            for q in adjacent[starts[i] : ends[i]]:
                if kind[q] == _ELEMENT:
                    outside[q], seen[q] = (outside[q] if seen[q] == p else size[q]) - 1, p
        for i in clique:
            kept, neighbours = starts[i], len(clique) - 1
            for q in adjacent[starts[i] : ends[i]]:
                if kind[q] == _ELEMENT and outside[q] == 0:
                    kind[q], hubs_met[p] = _GONE, min(hubs_met[p] + hubs_met[q], hubs)
                if kind[q] == _ELEMENT or (kind[q] == _NODE and seen[q] != p):
                    neighbours += outside[q] if kind[q] == _ELEMENT else 1
                    adjacent[kept], kept = q, kept + 1
            adjacent[kept], ends[i] = p, kept + 1
            degree[i] = min(neighbours, degree[i] + len(clique) - 2, left - 1)
            _unlink(before, after, i)
            _link(before, after, i, n + degree[i])
            least = min(least, degree[i])
        kind[p] = _ELEMENT
    entries, flops = entries + hubs * (hubs - 1) / 2, flops + float(hubs) ** 3 / 3
    return (entries, flops) if entries <= most_entries and flops <= most_flops else (np.inf, np.inf)


@kernel
def _link(before: Array, after: Array, i: int, head: int) -> None:
    before[i], after[i] = head, after[head]
    before[after[head]] = i
    after[head] = i


@kernel
def _unlink(before: Array, after: Array, i: int) -> None:
    after[before[i]] = after[i]
    before[after[i]] = before[i]
