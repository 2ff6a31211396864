"""Branch and bound, on made-up columns whose relaxation is far from whole."""

import itertools
import math

import numpy as np
import pytest

from d2d_baselines.exact import partition
from d2d_baselines.exact.incumbent import Budget
from d2d_baselines.exact.partition import best_partition
from d2d_baselines.exact.pricing import Package
from d2d_baselines.exact.relaxation import Rows

CHANNELS, PAIRS, SILENT = 4, 7, 99


def problem(seed):
    """Return rows, columns, and the value of every assignment. A package may come at two levels."""
    generator = np.random.default_rng(seed)
    rows = Rows(generator.uniform(0, 1, CHANNELS), np.where(generator.random(PAIRS) < seed % 3 / 2, SILENT, -1), 1.0)
    columns = []
    for channel, _ in np.ndindex(CHANNELS, 14):
        pairs = tuple(sorted(generator.choice(PAIRS, generator.integers(1, 4), replace=False).tolist()))
        for level in range(generator.integers(1, 3)):
            choices = (len(columns) + 100,) * len(pairs)
            columns.append(Package(channel, pairs, choices, len(pairs) + generator.uniform(level - 1, 1)))
    values = {tuple(rows.silence): 0.0}
    for channel, own in itertools.groupby(columns, lambda column: column.channel):
        options = [Package(channel, (), (), rows.idle[channel]), *own]
        values = {
            tuple(column.choices[0] if pair in column.pairs else old for pair, old in enumerate(choices)): value
            + column.value
            for choices, value in values.items()
            for column in options
            if all(choices[pair] <= SILENT for pair in column.pairs)
        }
    return rows, columns, {choices: value for choices, value in values.items() if min(choices) >= 0}


@pytest.mark.parametrize("seed", range(9))
def test_it_finds_the_best_partition_and_bounds_what_it_leaves(seed, monkeypatch):
    rows, columns, values = problem(seed)
    best = max(values.values())
    for most_open in (500, 0):
        monkeypatch.setattr(partition, "_MOST_OPEN_NODES", most_open)
        found, bound = best_partition(rows, columns, -math.inf, 1e-9, Budget(None, None))
        assert values[tuple(found)] == best == pytest.approx(bound)
    for nodes in range(5):
        found, bound = best_partition(rows, columns, best - 1, 1e-9, Budget(None, None), nodes)
        assert bound >= best - 1e-9
        assert found is None or values[tuple(found)] > best - 1
    assert best_partition(rows, columns, best + 0.01, 1e-9, Budget(None, None)) == (None, best + 0.01)


def test_an_odd_cycle_needs_branching():
    rows = Rows(np.zeros(3), np.full(3, SILENT), 1.0)
    columns = [Package(k, pairs, (k, k), 1 + k / 10) for k, pairs in enumerate([(0, 1), (1, 2), (0, 2)])]
    assert best_partition(rows, columns, 0, 1e-9, Budget(None, None), 1) == (None, pytest.approx(1.65))
    found, bound = best_partition(rows, columns, 0, 1e-9, Budget(None, None))
    assert (found.tolist(), bound) == ([2, SILENT, 2], pytest.approx(1.2))
