"""The sparse elimination of random effects, against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from bayesglm.fitting.mixed.cholesky import envelope_size
from bayesglm.fitting.mixed.joint import EffectsPrecision
from bayesglm.fitting.mixed.rules import lattice
from bayesglm.fitting.mixed.structure import as_sparse, for_each_group, rows_at, structure_of

ROWS = np.arange(120)
CROSSED = np.random.default_rng(0).permutation(ROWS)
GROUPS = {
    "one": [ROWS // 4],
    "crossed": [ROWS // 4, CROSSED % 11, CROSSED // 20],
    "nested": [ROWS // 3, ROWS // 12, ROWS // 36],
    "nested, and crossed": [ROWS // 3, ROWS // 12, ROWS % 3],
}


@pytest.mark.parametrize("widths", [(1, 1, 1), (3, 2, 1)])
@pytest.mark.parametrize("name", GROUPS)
def test_the_factor_and_the_variances(name, widths):
    rng, groups = np.random.default_rng(1), np.array(GROUPS[name])
    owners = np.repeat(np.arange(len(groups)), widths[: len(groups)])
    values, weight = rng.normal(size=(len(owners), len(ROWS))), rng.uniform(0.1, 2, len(ROWS))
    roots = [rng.normal(size=(width, width + 2)) for width in widths[: len(groups)]]
    prior, structure = (
        block_diag(*(root @ root.T for root in roots)),
        structure_of(values, groups, owners),
    )
    Z = as_sparse(structure, structure.rows).toarray()
    H = Z.T * weight @ Z + for_each_group(structure, prior).toarray()
    found, vectors = EffectsPrecision(structure, weight, prior), rng.normal(size=(2, len(H)))
    assert found.log_det == pytest.approx(np.linalg.slogdet(H)[1])
    assert_allclose(found.solve(vectors), np.linalg.solve(H, vectors.T).T, atol=1e-9)
    # Rows in new groups too, and where the groupings are crossed, in new combinations.
    other = np.where(rng.random(groups.shape) < 0.3, -1, groups)
    other[0] = np.roll(other[0], 50 * (name == "crossed"))
    for rows in (structure.rows, rows_at(structure, values, other)):
        Z = as_sparse(structure, rows).toarray()
        assert_allclose(found.variances(rows), np.diag(Z @ np.linalg.solve(H, Z.T)), atol=1e-9)


def test_nested_groupings_take_memory_in_proportion_to_the_groups():
    rows = np.arange(60_000)
    structure = structure_of(
        np.ones((3, len(rows))), np.array([rows // 2, rows // 6, rows // 30]), np.arange(3)
    )
    assert envelope_size(structure) == 10_000 + 6 * 2_000


@pytest.mark.parametrize(("d", "count"), [(1, 17), (2, 89), (3, 307), (6, 1021)])
def test_a_lattice_integrates_a_normal_that_is_off_centre(d, count):
    points, weights = lattice(d, count)
    z = (points - 0.3) / 1.2
    assert weights @ np.exp(-(z**2).sum(axis=1) / 2) / 1.2**d == pytest.approx(
        1, abs=0.05 if d > 3 else 0.01
    )
