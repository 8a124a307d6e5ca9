import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

from groupacv_jax import problems
from groupacv_jax.problems import _wave
from groupacv_jax.problems._elasticity import Material, advance

CELLS = 64
SOLVER = problems.wave_solver(resolutions=(CELLS,), orders=(2,))
COARSE = problems.wave_solver(resolutions=(10,), orders=(1,))
compiled = jax.jit(advance, static_argnames="order")


def grid(cells):
    centres = (np.arange(cells) + 0.5) * 2 / cells - 1
    return np.meshgrid(centres, centres, indexing="ij")


def uniform(cells, density, lam, mu):
    return Material(*(np.full((cells, cells), float(value)) for value in (density, lam, mu)))


def bump(cells):
    x, y = grid(cells)
    return np.multiply.outer([1.0, -0.5, 0.7, 0.3, -0.4], np.exp(-20 * (x**2 + y**2)))


@functools.cache
def fourier_solution(cells, density, lam, mu, time):
    """The paper's q_t + A q_x + B q_y = 0, solved exactly mode by mode."""
    A, B = np.zeros((2, 5, 5))
    A[[0, 1, 2, 3, 4], [3, 3, 4, 0, 2]] = -np.array([lam + 2 * mu, lam, mu, *[1 / density] * 2])
    B[[0, 1, 2, 3, 4], [4, 4, 3, 2, 1]] = -np.array([lam, lam + 2 * mu, mu, *[1 / density] * 2])
    k = 2 * np.pi * np.fft.fftfreq(cells, 2 / cells)
    flow = expm(-1j * time * (k[:, None, None, None] * A + k[None, :, None, None] * B))
    return np.fft.ifft2(np.einsum("xyab,bxy->axy", flow, np.fft.fft2(bump(cells)))).real


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.slow
def test_error_falls_at_the_schemes_order(order):
    def error(cells):
        state = compiled(bump(cells), uniform(cells, 1.2, 2, 1), 0.15, order=order)
        return np.abs(np.asarray(state) - fourier_solution(cells, 1.2, 2, 1, 0.15)).mean()

    # The limiter's own error, near extrema, falls a little faster than the scheme's order.
    assert order < np.log2(error(CELLS // 2) / error(CELLS)) < order + 0.5


@pytest.mark.parametrize(
    ("axis", "stress", "velocity", "speed"),
    [(0, 0, 3, 2.0), (1, 1, 4, 2.0), (0, 2, 4, 0.5), (1, 2, 3, 0.5)],
    ids=["P in x", "P in y", "S in x", "S in y"],
)
def test_plane_waves_travel_at_the_known_speeds(axis, stress, velocity, speed):
    position = grid(CELLS)[axis]
    state = np.zeros((5, CELLS, CELLS))
    state[velocity] = np.exp(-60 * (position + 0.3) ** 2)
    state[stress] = -2 * speed * state[velocity]
    moved = np.asarray(compiled(state, uniform(CELLS, 2, 7, 0.5), 0.3, order=2))[velocity]
    assert (np.average(position, weights=moved) + 0.3) / 0.3 == pytest.approx(speed, rel=2e-3)


def test_an_interface_reflects_and_transmits_by_its_impedances():
    x, _ = grid(CELLS)
    # Impedance 2 on the left and 6 on the right, so half of the momentum comes back, reversed.
    material = Material(np.where(x < 0, 1.0, 4.0), np.where(x < 0, 2.0, 7.0), np.ones_like(x))
    state = np.zeros((5, CELLS, CELLS))
    state[3] = np.exp(-80 * (x + 0.45) ** 2)
    state[0] = -2 * state[3]
    momentum = material.density * np.asarray(compiled(state, material, 0.45, order=2))[3]
    shares = np.array([momentum[x < 0].sum(), momentum[x > 0].sum()]) / state[3].sum()
    assert_allclose(shares, [-0.5, 1.5], atol=2e-3)


def test_equal_materials_carry_the_pulse_at_the_p_speed_without_shear():
    state = np.asarray(SOLVER.fields[0](np.array([[1.5, 3, 0.5] * 2])))[0]
    centre = np.average(grid(CELLS)[0], weights=state[0])
    assert centre == pytest.approx(-0.275 + 0.5 * np.sqrt(4 / 1.5), abs=1e-3)
    assert state[0].mean() == pytest.approx(4 * 0.15 / 2)
    assert np.abs(state[2]).max() < 1e-12


def test_the_output_is_the_gauges_mean_shear_and_every_extreme_material_is_stable():
    corners = np.where(np.indices((2,) * 6).reshape(6, -1).T, _wave._HIGH, _wave._LOW)
    states = np.asarray(COARSE.fields[0](corners))
    x, y = grid(10)
    gauge = (abs(x - 0.4) < 0.2) & (abs(y + 0.2) < 0.2)
    assert_allclose(COARSE.models[0](corners), states[:, 2, gauge].mean(axis=1), atol=1e-14)
    assert np.abs(np.asarray(SOLVER.fields[0](corners[::5]))).max() < 2 * 6.5


def test_the_right_material_has_its_area():
    assert _wave._share_of_right_material(25).mean() * 4 == pytest.approx(1 + 0.55 / 2)


def test_a_traced_bad_material_gives_nan_for_that_sample_alone():
    inputs = np.array([[1, 4, 0.5, 1, 2, 1], [0, 4, 0.5, 1, 2, 1]])
    values = np.asarray(jax.jit(COARSE.models[0])(inputs))
    assert_allclose(values, [COARSE.models[0](inputs[:1])[0], np.nan], rtol=1e-12)
    with pytest.raises(ValueError, match="positive and finite"):
        COARSE.models[0](inputs)


def test_sampler_names_and_costs():
    solver = problems.wave_solver(resolutions=(200, 100, 50, 25, 10))
    assert solver.names[0::3] == ("200 (II)", "25 (II)", "100 (I)", "10 (I)")
    assert solver.models[1] is problems.wave_solver().models[0]
    assert_allclose(solver.costs[[0, 1, 5]], [1, 1 / 8, 1 / 2], rtol=0.04)
    inputs = np.asarray(solver.sampler(jax.random.key(0), 20_000))
    assert_array_equal(inputs.min(axis=0).round(2), [0.5, 3, 0.25, 0.5, 1, 0.5])
    assert_array_equal(inputs.max(axis=0).round(2), [1.5, 5, 0.75, 1.5, 3, 1.5])
    speeds = np.sqrt((inputs[:, 1::3] + 2 * inputs[:, 2::3]) / inputs[:, 0::3])
    assert speeds.max(axis=1).mean() == pytest.approx(_wave._MEAN_TOP_SPEED, abs=0.01)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="`orders` takes whole numbers from 1 to 2"):
        problems.wave_solver(orders=(3,))
    with pytest.raises(ValueError, match="`resolutions` takes whole numbers of at least 4"):
        problems.wave_solver(resolutions=(50, 0))
    with pytest.raises(ValueError, match=r"must be \(samples, 6\)"):
        COARSE.models[0](np.ones(6))


def test_the_shear_stress_on_a_common_grid_is_the_cells_average():
    materials = np.array([[1.0, 4.0, 0.5, 1.0, 2.0, 1.0]])
    own = np.asarray(COARSE.fields[0](materials))[:, 2]
    shear = problems.wave_solver(resolutions=(10,), orders=(1,), grid=4).models[0](materials)
    halves = own.repeat(2, axis=1).repeat(2, axis=2)
    assert np.abs(own).max() > 0.01
    assert_allclose(shear, halves.reshape(1, 4, 5, 4, 5).mean(axis=(2, 4)), atol=1e-12)
    with pytest.raises(ValueError, match="grid"):
        problems.wave_solver(grid=0)
