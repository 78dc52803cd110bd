"""Questions about rows that are spread over ranks. Every function here is collective."""

from collections.abc import Iterator

import numpy as np

from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.quantiles import quantile_keys

_CHUNK = 1 << 18  # rows of a table that are searched at a time


def deal_out(comm: Comm, costs: np.ndarray) -> np.ndarray:
    """A rank for each of this rank's tasks, such that all get about the same integer cost."""
    total, ranks = comm.sum(int(costs.sum())), np.empty(len(costs), np.int64)
    # The few heavy tasks go, heaviest first, to the idlest rank. The light ones fill the gaps.
    heavy = costs * (4 * comm.size) > total
    all_heavy = np.concatenate(comm.allgather(costs[heavy]))
    load, chosen = np.zeros(comm.size, np.int64), np.empty(len(all_heavy), np.int64)
    for task in np.argsort(-all_heavy, kind="stable"):
        chosen[task] = load.argmin()
        load[chosen[task]] += all_heavy[task]
    ranks[heavy] = chosen[comm.offset(int(heavy.sum())) :][: heavy.sum()]
    room, light = np.cumsum(np.maximum(total // comm.size + 1 - load, 0)), costs[~heavy]
    before = comm.offset(int(light.sum())) + np.cumsum(light) - light
    share = before / max(1, total - load.sum())
    ranks[~heavy] = np.searchsorted(room, share * room[-1], "right")
    return ranks


def scramble(keys: np.ndarray) -> np.ndarray:
    """31 bits that look random, even for keys with a common stride, as IDs often have."""
    mixed = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed >> np.uint64(33)).astype(np.int32)


def look_up(
    comm: Comm, keys: np.ndarray, values: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The value of each wanted integer key, and whether any rank had it. Missing values are 0."""
    chunks = (slice(start, start + _CHUNK) for start in range(0, max(1, len(keys)), _CHUNK))
    return look_up_in_chunks(comm, ((keys[rows], values[rows]) for rows in chunks), wanted)


def look_up_in_chunks(
    comm: Comm, table: Iterator[tuple[np.ndarray, np.ndarray]], wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `look_up`, in a table that is never whole. Each rank yields one chunk at least."""

    def home(keys: np.ndarray) -> np.ndarray:
        return scramble(keys) % comm.size if comm.size > 1 else keys

    source, asked = comm.route(home(wanted), np.full(len(wanted), comm.rank, np.int32), wanted)
    asked, asked_as = np.unique(asked, return_inverse=True)
    with comm.agree():
        keys, values = next(table)
    answer = np.zeros((len(asked), *values.shape[1:]), values.dtype)
    known, ended = np.zeros(len(asked), bool), False
    while comm.any(not ended):
        keys, values = comm.route(home(keys), keys.astype(asked.dtype, copy=False), values)
        if len(asked):
            place = np.minimum(np.searchsorted(asked, keys), len(asked) - 1)
            hit = np.flatnonzero(asked[place] == keys)
            answer[place[hit]], known[place[hit]] = values[hit], True
        with comm.agree():
            chunk = next(table, None)
        (keys, values), ended = chunk or (keys[:0], values[:0]), chunk is None
    answer, known = comm.route(source, answer[asked_as], known[asked_as])
    if comm.size > 1:  # the answers arrive home by home
        sent = np.argsort(home(wanted), kind="stable")
        answer[sent], known[sent] = answer.copy(), known.copy()
    return answer, known


def sums_before(
    comm: Comm, keys: np.ndarray, weights: np.ndarray, ties: np.ndarray | None = None
) -> np.ndarray:
    """For each key, the integer weight of all ranks' smaller keys.

    Keys are integers, and not negative. Equal ones need `ties` to order them.
    """
    keys = keys.astype(np.uint64, copy=False)
    ordered = np.sort(keys)
    shares = comm.sum(len(keys)) * np.arange(1, comm.size) // comm.size
    bits = int(comm.max(keys.max(initial=0))).bit_length()
    cuts = quantile_keys(comm, lambda trial: np.searchsorted(ordered, trial), shares, bits)
    source, row = np.full(len(keys), comm.rank, np.int32), np.arange(len(keys))
    result, by = np.empty(len(keys), np.int64), [keys] if ties is None else [ties, keys]
    weights, source, row, *by = comm.route(
        np.searchsorted(cuts, keys, "right"), weights, source, row, *by
    )
    order = np.lexsort(by)
    before = comm.offset(int(weights.sum())) + np.cumsum(weights[order]) - weights[order]
    row, before = comm.route(source[order], row[order], before)
    result[row] = before
    return result


def best_of_each(
    comm: Comm | None, keys: np.ndarray, scores: np.ndarray, ties: np.ndarray
) -> np.ndarray:
    """Whether each row has the highest score among all ranks' rows with its key.

    The least of `ties` wins among equals. With no `comm`, this rank's rows are all that there are.
    """
    best = np.zeros(len(keys), bool)
    if comm:
        here = np.full(len(keys), comm.rank), np.arange(len(keys))
        source, rows, *columns = comm.route(scramble(keys) % comm.size, *here, keys, scores, ties)
        won = best_of_each(None, *columns)
        best[comm.route(source[won], rows[won])[0]] = True
    else:
        order = np.lexsort((ties, -scores, keys))
        best[order[np.unique(keys[order], return_index=True)[1]]] = True
    return best


def least_connected(comm: Comm, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A share of a graph's vertices, and the least vertex that each is connected to.

    `edges` is two rows of integers.
    """
    one, other = comm.route(edges.ravel() % comm.size, edges.ravel(), edges[::-1].ravel())
    vertices, start = np.unique(one, return_inverse=True)
    end = np.searchsorted(vertices, comm.route(other % comm.size, other)[0])
    least = vertices.copy()
    while True:  # each round carries the names along one more edge
        (offered,) = comm.route(other % comm.size, least[start])
        if not comm.any((offered < least[end]).any()):
            return vertices, least
        np.minimum.at(least, end, offered)
