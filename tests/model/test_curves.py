import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jc_jax as jc


@pytest.mark.parametrize("knots", [[], [4], [1, 7], [0.501, 0.6, 3, 3.01, 9]])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
def test_a_spline_is_scipys_natural_spline_and_flat_outside_its_ends(knots, unit):
    points = unit * np.array([0.5, *knots, 10])
    time = np.append(unit * np.linspace(-1, 12, 400), points)
    natural = CubicSpline(points, np.eye(len(points)), bc_type="natural")
    found = jc.Spline(points[1:-1].tolist()).basis(time, (points[0], points[-1]))
    np.testing.assert_allclose(found, natural(time.clip(points[0], points[-1])), atol=1e-10)
