import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from multipulse import simulate
from multipulse.model import Parameters
from multipulse.model.engines.lib.arithmetic import magnitude_bits, multiply, rescale
from multipulse.model.fixed.fit.accumulator import accumulate
from multipulse.model.fixed.fit.solver import solve

words = st.integers(-(2**35), 2**35 - 1)


@given(words, words, st.integers(24, 30))
def test_the_wide_multiply_is_exact(a, b, fraction):
    assert multiply(np.int64(a), np.int64(b), fraction) == (a * b + 2 ** (fraction - 1)) // 2**fraction


@given(st.integers(1, 17), st.integers(0, 1000))
def test_gives_the_least_squares_solution_and_the_inverse(size, seed):
    random = np.random.default_rng(seed)
    columns = random.integers(-100_000, 100_000, (200, size)) >> random.integers(0, 10, size)
    data = random.integers(-(2**23), 2**23, 200)
    matrix, exponents = accumulate(columns, data, Parameters())
    solution, failed = solve(matrix, Parameters())
    scales, inverse = 2.0 ** np.array(exponents), np.linalg.inv(columns.T @ columns)
    assert not failed
    expected = np.linalg.lstsq(columns, data)[0] * scales[:-1] / scales[-1]
    np.testing.assert_allclose(solution[:, 0] / 2**30, expected, atol=1e-7)
    np.testing.assert_allclose(solution[:, 1:] / 2**18, inverse * np.outer(scales[:-1], scales[:-1]), atol=1e-4)


def test_a_dependent_column_is_dropped_and_reported():
    columns = np.random.default_rng(0).integers(-9000, 9000, (50, 2))[:, [0, 1, 0]]
    matrix, exponents = accumulate(columns, 3 * columns[:, 0] + 5 * columns[:, 1], Parameters())
    solution, failed = solve(matrix, Parameters())
    assert failed
    amplitudes = solution[:, 0] * 2.0 ** (exponents[-1] - np.array(exponents[:-1]) - 30)
    np.testing.assert_allclose(amplitudes, [3, 5, 0], atol=1e-5)


@given(st.integers(-(2**62), 2**62))
def test_magnitude_bits_is_the_width_without_the_sign(value):
    assert magnitude_bits(value) == max(value, -value - 1).bit_length()


@given(words, st.integers(-100, 100))
def test_rescaling_is_exact_for_any_exponent(value, exponent):
    exact = ((value << 200 + exponent) + (1 << 199)) >> 200
    limited = max(-(2**27), min(exact, 2**27 - 1))
    assert rescale(value, exponent, 28) == (limited, limited != exact)


@pytest.mark.slow
def test_the_hardware_equals_the_model_under_random_stalls():
    assert simulate("solver") == {"solver": None}
