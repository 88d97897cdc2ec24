"""Runs the caller's function with each operation in a form that a CPU can batch.

A batched LAPACK call waits for threads of the pool that it runs on, so two at once can hang for
good. Such calls therefore take their draws one by one, but for `jnp.linalg.solve` and `inv`, which
most precoders use: those go through a kernel of ours. Complex products become real ones.
"""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jthp.blocks.own.sequential import one_by_one
from jthp.runner.stages import calls
from jthp.runner.stages.splitting import results_of
from jthp_kernels import elimination
from jthp_kernels.planar import split

_LAPACK = re.compile(
    r"cholesky|eigh?|geq\w+|hessenberg|householder_product|lu|ormqr|qr|schur|svd|tri\w+_solve"
    r"|tridiagonal"
)
_CONTROL_FLOW = ("scan", "while", "cond")
_LARGEST_SOLVE = 64


def _calls_lapack(equation: Any) -> bool:
    inner = (each for body in core.jaxprs_in_params(equation.params) for each in body.eqns)
    return bool(_LAPACK.fullmatch(equation.primitive.name)) or any(map(_calls_lapack, inner))


def _is_small_solve(equation: Any, inputs: Sequence[Array]) -> bool:
    source = equation.params["jaxpr"].jaxpr.debug_info.func_src_info.replace("\\", "/")
    if not re.match(r"solve at .*jax/_src/numpy/linalg\.py", source) or len(inputs) != 2:
        return False
    a, b = inputs
    return a.ndim == 2 and b.ndim <= 2 and len(a) <= _LARGEST_SOLVE and a.dtype == b.dtype


def _solved(a: Array, b: Array) -> Array:
    x = elimination.solve(split(a), split(b).reshape(len(b), -1)).reshape(*b.shape)
    return x.join() if jnp.iscomplexobj(b) else x.real


def _product(a: Array, b: Array, axes: Any) -> Array:
    real = partial(lax.dot_general, dimension_numbers=axes, precision=lax.Precision.HIGHEST)
    return lax.complex(
        real(a.real, b.real) - real(a.imag, b.imag), real(a.real, b.imag) + real(a.imag, b.real)
    )


def _in_cpu_form(body: Any) -> Any:
    """The body of a loop or a branch, with its operations in these forms."""
    if not hasattr(body, "consts"):
        return body
    inputs = [calls.shape_of(name) for name in body.jaxpr.invars]
    return jax.make_jaxpr(lambda *given: _evaluated(body, given))(*inputs)


def _applied(equation: Any, inputs: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name == "jit" and _is_small_solve(equation, inputs):
        return [_solved(*inputs)]
    if name == "jit":
        return _evaluated(equation.params["jaxpr"], inputs)
    if name in _CONTROL_FLOW:
        params = {
            key: tuple(map(_in_cpu_form, value)) if key == "branches" else _in_cpu_form(value)
            for key, value in equation.params.items()
        }
        return results_of(equation.replace(params=params), *inputs)
    if name == "dot_general":
        dtypes = {each.aval.dtype for each in (*equation.invars, *equation.outvars)}
        if len(dtypes) == 1 and jnp.iscomplexobj(inputs[0]):
            return [_product(inputs[0], inputs[1], equation.params["dimension_numbers"])]
    function = partial(results_of, equation)
    results: list[Any] = (one_by_one(function) if _calls_lapack(equation) else function)(*inputs)
    return results


def _evaluated(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(names: Sequence[Any]) -> list[Any]:
        return [name.val if isinstance(name, core.Literal) else values[name] for name in names]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _applied(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def evaluated(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate a jaxpr, in these forms if the device is a CPU."""
    on_cpu = jax.default_backend() == "cpu"
    return _evaluated(closed, inputs) if on_cpu else list(core.jaxpr_as_fun(closed)(*inputs))
