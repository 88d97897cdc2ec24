"""Each usual mistake gets one message, with the scheme, the caller's line and the fix."""

import inspect
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jthp
from tests.studies import small


def with_if(h, noise_variance):
    if noise_variance > 1:  # here
        return h.T
    return h.conj().T


def with_while(h, noise_variance):
    while abs(h).max() > 1:  # here
        h = h / 2
    return h.conj().T


def with_assignment(h, noise_variance):
    h[0] = 0  # here
    return h.conj().T


def with_mask(h, noise_variance):
    return h.conj().T * abs(h)[abs(h) > 1].mean()  # here


def with_numpy(h, noise_variance):
    return np.linalg.pinv(h)  # here


def with_float(h, noise_variance):
    return h.conj().T * float(noise_variance)  # here


def with_loading(h, noise_variance, alpha):
    return h.conj().T @ jnp.linalg.inv(h @ h.conj().T + alpha * jnp.eye(len(h)))  # here


def with_context(h, noise_variance, context):
    return h.conj().T / context.gains  # here


def with_unused_third(h, noise_variance, power):  # here
    return h.conj().T


def with_rng(h, noise_variance, *, context):
    return h.conj().T * context.rng.uniform()  # here


def with_changing_type(h, noise_variance):
    size = jax.lax.while_loop(lambda x: x < 1, lambda x: x + 1j, jnp.int32(0))  # here
    return h.conj().T * size


def with_typo(h, noise_variance):
    return h.conj().t  # here


def transposed(h, noise_variance):  # here
    return h


def marked_line(code):
    lines, first = inspect.getsourcelines(code)
    number = first + next(k for k, line in enumerate(lines) if "# here" in line)
    return f"schemes.mine ({__file__}, line {number}): "


@pytest.mark.parametrize(
    ("code", "fix"),
    [
        (with_if, "jnp.where(condition, a, b)"),
        (with_while, "jax.lax.while_loop"),
        (with_assignment, ".at[k].set(value)"),
        (with_mask, "jnp.where(mask, x, 0)"),
        (with_numpy, "use jax.numpy"),
        (with_float, "keep it an array"),
        (with_loading, "*, alpha=1.0)"),
        (with_context, "*, context)"),
        (with_unused_third, "*, power=1.0)"),
        (with_rng, "context.key"),
        (with_changing_type, "has type int32[] but"),
        (with_typo, "your own code raised AttributeError"),
        (transposed, "here (4, 2), not (2, 4)"),
    ],
)
def test_a_mistake_is_found_and_explained_briefly(code, fix):
    with pytest.raises(jthp.InputError) as caught:
        jthp.run(small(), schemes={"mine": code})
    assert str(caught.value).startswith(marked_line(code))
    assert fix in str(caught.value)
    assert len(traceback.extract_tb(caught.value.__traceback__)) <= 2
    assert len(traceback.format_exception(caught.value)) < 12


def with_open_loop(h, noise_variance, *, size=2.0):
    small = jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, size)  # here
    return h.conj().T + small


def with_equal_values(h, noise_variance, *, size=np.eye(2)):  # noqa: B008
    u, _, vh = jnp.linalg.svd(size)  # here
    return h.conj().T @ u @ vh


def with_random(h, noise_variance, *, size=1.0):  # here
    return h.conj().T + size * np.random.normal()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "words"),
    [
        (with_open_loop, "a fixed number of steps"),
        (with_equal_values, "not finite at the starting values"),
        (with_random, "jax.random and context.key"),
    ],
)
def test_a_missing_gradient_is_traced_to_its_line(code, words):
    tune = {"objective": "sum_rate", "parameters": ["schemes.mine.size"], "iterations": 2}
    with pytest.raises((jthp.InputError, jthp.RunError), match=words) as caught:
        jthp.tune(small(schemes={"mine": {"type": "custom"}}, tune=tune), schemes={"mine": code})
    assert str(caught.value).startswith(marked_line(code))
    assert "learning_rate" not in str(caught.value)


def failing_late(h, noise_variance):
    assert noise_variance > 0.1  # here
    return h.conj().T


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["link", "churn"])
def test_numpy_code_that_fails_in_a_trial_is_named_with_its_line(kind):
    scenario = small(kind, schemes={"mine": {"type": "custom"}})
    with pytest.raises(jthp.RunError, match="raised AssertionError") as caught:
        jthp.run(scenario, schemes={"mine": jthp.from_numpy(failing_late)})
    assert str(caught.value).startswith(marked_line(failing_late))


def test_a_numpy_model_that_was_passed_as_it_is_gets_the_hint():
    with pytest.raises(jthp.InputError, match=r"no NumPy generator.*jthp.from_numpy"):
        jthp.run(small(), channel=lambda rng: rng.standard_normal((2, 4)))


def test_a_forgotten_conjugate_is_pointed_out():
    own = {"right": lambda h, _: h.conj().T, "wrong": lambda h, _: h.T}
    scenario = small(channel={"antennas": 4, "users": 4}, schemes={"right": {"type": "custom"}})
    notes = jthp.run(scenario, schemes=own).attrs["notes"]
    assert "wrong: its bit error rate is near guessing" in notes
    assert "right:" not in notes


def test_a_sweep_that_lacks_its_scheme_or_its_table_is_told_so():
    with pytest.raises(jthp.InputError, match=r'choose from thp, or add it .* type = "custom"'):
        small(changes={"sweep.schemes.mine.scale": [1, 2, 3]})
    scenario = small(schemes={"mine": {"type": "custom", "scale": [1, 2, 3]}})
    with pytest.raises(jthp.InputError, match=r"Its scale is a list; for a sweep, use \[sweep\]"):
        jthp.run(scenario, schemes={"mine": lambda h, _, *, scale=1.0: scale * h.conj().T})
