"""The solvers and products against NumPy, in the CPU's form and in the accelerators'."""

import jax
import numpy as np
import pytest

from jthp_kernels import elimination, triangular
from jthp_kernels.lq.projection import factor
from jthp_kernels.planar import gram, split
from tests import reference
from tests.reference import gaussian

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
@pytest.mark.parametrize("form", ["cpu", "default"], indirect=True)
def test_products_substitutions_and_factors(form, rng):
    sizes = [((3, 4), (4, 9)), ((2, 5, 3), (3, 4)), ((2, 5, 24), (24, 3)), ((4,), (4, 6))]
    for left, right in [*sizes, ((6, 4), (4,))]:
        a, b = gaussian(rng, *left), gaussian(rng, *right)
        np.testing.assert_allclose((split(a) @ split(b)).join(), a @ b, atol=1e-12)
    np.testing.assert_allclose(gram(split(a)).join(), a @ a.conj().T, atol=1e-12)

    for count, length in ((1, 3), (11, 20), (19, 2), (70, 17)):
        below, rows = np.tril(gaussian(rng, count, count), -1) / 4, gaussian(rng, count, length)
        solved = triangular.substitute(split(below), split(rows), 1.5).join()
        for k in range(count):
            rows[k] = reference.fold(rows[k] - below[k] @ rows, 1.5)
        np.testing.assert_allclose(solved, rows, atol=1e-7)

    h = gaussian(rng, 11, 14)
    l = reference.lq(np.hstack([h, 0.5 * np.eye(11)]))[0]
    factored = factor(split(h), jax.numpy.array(0.25))
    np.testing.assert_allclose(factored.l.join(), l, atol=1e-12)
    np.testing.assert_allclose(factored.inverse.join(), np.linalg.inv(l), atol=1e-12)
    np.testing.assert_allclose(factored.q.join(), np.linalg.solve(l, h), atol=1e-12)


def test_the_general_solve_pivots(rng):
    a, b = gaussian(rng, 6, 6) * np.geomspace(1e-100, 1e100, 6), gaussian(rng, 6, 2)
    a[0, 0], a[1, 1] = 0, 1e-18 * a[1, 1]
    solved = elimination.solve(split(a), split(b)).join()
    np.testing.assert_allclose(solved, np.linalg.solve(a, b), rtol=1e-10)
    assert not np.isfinite(elimination.solve(split(np.ones((6, 6))), split(b)).real).all()
