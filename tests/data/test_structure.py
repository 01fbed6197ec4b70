import itertools

import numpy as np
import pytest

from vkoga2l.data.gaps_in_targets import filled_from_other_targets, patterns_of
from vkoga2l.data.schema import Schema
from vkoga2l.data.structure import find_structure


def found(x, groups=None):
    return find_structure(x, Schema.numeric(x.shape[1], 1), groups)


@pytest.mark.parametrize("seed", range(8))
def test_designs_are_found_in_any_order_of_rows_and_columns(seed):
    generator = np.random.default_rng(seed)
    count, fixed, varying, rows = (
        int(generator.integers(*ends)) for ends in ((5, 40), (2, 9), (1, 3), (45, 90))
    )
    labels = generator.permutation(np.arange(count).repeat(rows))
    x = np.hstack([generator.random((count, fixed))[labels], generator.random((len(labels), varying))])
    order = generator.permutation(x.shape[1])
    structure = found(x[:, order])
    assert len(set(zip(labels, structure.groups, strict=True))) == structure.group_count == count
    assert sorted(order[list(structure.group_inputs)]) == list(range(fixed))


@pytest.mark.parametrize("levels", [(3, 3, 3, 3), (40, 3), (10, 10, 10), (5, 100)])
def test_a_grid_has_levels_and_no_designs(levels):
    structure = found(np.array(list(itertools.product(*map(range, levels))), float))
    assert structure.groups is None and tuple(map(len, structure.levels.values())) == levels


def test_scattered_rows_have_neither_unless_groups_are_named():
    x = np.random.default_rng(0).random((200, 4)).round(3)
    assert found(x).notices == []
    assert found(x, np.arange(200) // 10).group_count == 20


def test_gaps_in_targets():
    generator = np.random.default_rng(0)
    y = generator.normal(size=(50, 2)) @ generator.normal(size=(2, 40))
    holed = y.copy()
    holed[3, [0, 5]] = holed[7, 1] = np.nan
    labels = patterns_of(holed)
    assert patterns_of(y) is None and labels[0] == labels[5] and len(set(labels)) == 3
    np.testing.assert_allclose(filled_from_other_targets(holed), y, atol=0.2)


@pytest.mark.parametrize("count", [5, 20])
def test_a_few_runs_between_the_levels_of_a_grid_make_no_level(count):
    grid = np.array(list(itertools.product(range(count), range(12))), float)
    structure = found(np.vstack([grid, [[2.5, 3], [2.5, 4]]]))
    assert structure.levels[0].tolist() == list(range(count))


def test_many_values_between_two_piles_are_not_strays():
    x = np.random.default_rng(0).normal(size=(200, 2)).clip(-1, 1)
    assert not found(x).levels


def test_many_short_curves_of_two_inputs_are_the_designs():
    designs = np.random.default_rng(0).random((30, 2))
    structure = found(np.array([[a, b, t] for a, b in designs for t in range(int(5 + 10 * a))]))
    assert structure.group_count == 30 and structure.along == (2,)


def test_levels_that_a_solver_only_approached_are_levels():
    grid = np.array(list(itertools.product(range(7), range(60))), float)
    grid[:, 0] += np.random.default_rng(0).normal(0, 2e-4, len(grid))
    np.testing.assert_allclose(found(grid).levels[0], range(7), atol=2e-3)
    # Here most rows hit their level, so that the values are few even before they are merged.
    grid[3:, 0] = grid[3:, 0].round()
    np.testing.assert_allclose(found(grid).levels[0], range(7), atol=2e-3)
