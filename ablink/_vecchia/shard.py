"""Shards: consecutive ranges of a model's sites that can be solved separately, as on Dask workers.

Work is divided in two ways. A "task" is a slice of sites that one thread solves at one theta. A "chunk" is a few
hundred consecutive places that are solved at many thetas together, after being "packed": their distinct pairs of
neighbours are listed, so that each pair's covariance is looked up once. The results of tasks or of chunks are added in
a fixed order, given by a binary "summation tree" whose leaves they are.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise

import numpy as np

from ablink._data.sites import Excerpt, Panel
from ablink._support.summation import Subtotals, Summand, leaves, subtotals, total
from ablink._support.threads import parallel_map, spans, thread_count
from ablink._vecchia.engine import Sums
from ablink._vecchia.exact import ExactEngine
from ablink._vecchia.packed import PackedPlaces, kernel_batches
from ablink._vecchia.readings import Readings

# About the most places in a chunk; and limits on the chunks, and the numbers in their results, that are held at once.
_CHUNK, _CHUNKS_AT_ONCE, _NUMBERS_AT_ONCE = 512, 24, 2**23
_THETAS_PER_TASK = 16  # that one thread solves together on a packed shard
_NO_PLACES = np.empty(0, int)


@dataclass(frozen=True)
class Shard:
    """A consecutive range of a model's sites, with the neighbours and readings that are needed to solve them.

    Its tasks and chunks are a subset of the whole model's. Its sums are therefore subtotals in the model's summation
    tree, and the total is identical, bit for bit, however the model is split into shards.

    Attributes:
        origins: For each panel, the model's number for its first place.
        edges: The model's numbers for the places where the chunks begin, and where the last one ends.
        task_leaves: The leaf of each task in the summation tree over tasks.
        chunk_leaves: The leaf of each chunk in the summation tree over chunks.
    """

    engine: ExactEngine
    readings: Readings
    origins: np.ndarray
    edges: np.ndarray
    task_leaves: range
    chunk_leaves: range

    @classmethod
    def whole(cls, engine: ExactEngine, readings: Readings) -> "Shard":
        """Return one shard of all the sites, with nothing copied."""
        _, starts = _blocks(engine)
        # A block's chunks are of one size, and none reaches into the next block.
        chunks = [np.linspace(a, b, -((a - b) // _CHUNK), endpoint=False, dtype=int) for a, b in pairwise(starts)]
        edges, origins = np.concatenate([*chunks, starts[-1:]]), np.array([panel.first for panel in engine.panels])
        return cls(engine, readings, origins, edges, leaves(len(engine.tasks)), leaves(len(edges) - 1))

    @property
    def panels(self) -> list[Panel]:
        return self.engine.panels

    @cached_property
    def _first_places(self) -> np.ndarray:
        return np.array([panel.first for panel in self.panels])

    def local_numbers(self, places: np.ndarray) -> np.ndarray:
        """Convert the whole model's numbers for some places to the shard's."""
        panel_indices = self.origins.searchsorted(places, side="right") - 1
        return places - self.origins[panel_indices] + self._first_places[panel_indices]

    def packed(self, chunk: int, left_out: np.ndarray = _NO_PLACES) -> PackedPlaces | None:
        """Return the places from `edges[chunk]` to the next edge as `PackedPlaces`, ready to be solved at many thetas.

        The places `left_out`, which are sorted and numbered as in the whole model, are skipped. If none remain, the
        result is None.
        """
        start, stop = self.edges[chunk : chunk + 2]
        places = np.delete(np.arange(start, stop), left_out[slice(*left_out.searchsorted([start, stop]))] - start)
        return PackedPlaces(self.engine, self.readings, self.local_numbers(places)) if len(places) else None

    def over_chunks(self, summand: Callable[[int], Summand], size: int) -> Subtotals:
        """Sum `summand(chunk)` over the shard's chunks, in parallel. Each summand holds about `size` numbers."""

        def summands() -> Iterator[Summand]:  # a few at a time, since each is as large as the total
            chunks = range(len(self.chunk_leaves))
            for group in spans(len(chunks), max(min(_NUMBERS_AT_ONCE // size, _CHUNKS_AT_ONCE), thread_count())):
                yield from parallel_map(summand, chunks[group])

        return subtotals(zip(self.chunk_leaves, summands(), strict=True))

    def split(self, count: int) -> list[slice]:
        """Split the whole model's tasks into at most `count` runs, with about as many sites in each."""
        first_tasks, _ = _blocks(self.engine)
        sites_before = np.cumsum([0, *(span.stop - span.start for _, span in self.engine.tasks)])[first_tasks]
        nearest = np.interp(np.linspace(0, sites_before[-1], count + 1), sites_before, np.arange(len(first_tasks)))
        return [slice(*run) for run in pairwise(np.unique(first_tasks[np.rint(nearest).astype(int)]).tolist())]

    def cut(self, run: slice) -> "Shard":
        """Return a new shard of the tasks in `run`, a slice from `split`, with copies of their sites and neighbours."""
        panels: list[Panel] = []
        tasks, places, origins = [], [], []
        for k, group in groupby(self.engine.tasks[run], key=lambda task: task[0]):
            panel, spans = self.panels[k], [span for _, span in group]
            start, stop = spans[0].start, spans[-1].stop
            sites = Excerpt(panel.sites, slice(start, stop))
            tasks += [(len(panels), slice(span.start - start, span.stop - start)) for span in spans]
            panels.append(Panel(sites, panel.replicates, panels[-1].span.stop if panels else 0))
            places.append(panel.places(sites.rows[:, None], np.arange(panel.copies)).ravel())
            origins.append(panel.first + start * panel.copies)
        engine = ExactEngine(panels, self.engine.covariance)
        engine.tasks, engine.distance_range = tasks, self.engine.distance_range
        first, last = self.edges.searchsorted([origins[0], panel.first + stop * panel.copies]).tolist()
        return Shard(
            engine,
            self.readings.subset(np.concatenate(places)),
            np.array(origins),
            self.edges[first : last + 1],
            self.task_leaves[run],
            self.chunk_leaves[first:last],
        )


ShardPass = Callable[[Shard], Subtotals]
"""One pass over the sites: a function that returns a shard's part of a sum over the whole model."""


def _blocks(engine: ExactEngine) -> tuple[np.ndarray, np.ndarray]:
    """Return the boundaries at which a model may be split into shards, as task numbers and as place numbers.

    Both arrays end with the model's end. No boundary divides a task, and small panels stay together until they fill a
    chunk.
    """
    panels = engine.panels
    starts = np.array([panels[k].first + span.start * panels[k].copies for k, span in engine.tasks])
    first_tasks = np.unique(starts // _CHUNK, return_index=True)[1]
    return np.append(first_tasks, len(starts)), np.append(starts[first_tasks], panels[-1].span.stop)


class PackedShard:
    """A small shard whose chunks are packed once and kept in memory, to evaluate the likelihood at many thetas."""

    def __init__(self, shard: Shard) -> None:
        self._engine = shard.engine
        self._chunks = list(filter(None, parallel_map(shard.packed, range(len(shard.chunk_leaves)))))

    def sums(self, thetas: np.ndarray) -> Sums:
        """Return the log-determinants (thetas,), infinite where singular, and the Gram matrices' lower triangles."""
        parts = parallel_map(self._batch, [thetas[span] for span in spans(len(thetas), _THETAS_PER_TASK)])
        log_determinants, grams = map(np.concatenate, zip(*parts, strict=True))
        return np.where(np.isnan(log_determinants), np.inf, log_determinants), np.tril(grams)

    def _batch(self, thetas: np.ndarray) -> Summand:
        tabulated = kernel_batches(self._engine.covariance, thetas, self._engine.distance_range)
        parts = []
        for chunk in self._chunks:
            rows = chunk.whitened(tabulated)
            parts.append((rows[:, -1].sum(axis=1), np.einsum("tas,tbs->tab", rows[:, :-1], rows[:, :-1])))
        return total(parts)
