"""Complex arrays held as two real ones.

XLA vectorises real arithmetic far better than interleaved complex arithmetic, so hot loops work on
`Planar` values. Converting costs nothing where one kernel's result feeds the next: the compiler
cancels a `join` against the following `split`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jthp_kernels.devices import by_device, stored_on_cpu
from jthp_kernels.pytree import pytree

_SMALL = 16


def _dot(a: Array, b: Array) -> Array:
    # The default would be TF32 on a GPU and bfloat16 on a TPU.
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


@pytree
class Planar:
    """A complex array, with the operators of one. An operand that is not `Planar` is real."""

    real: Array
    imag: Array

    def join(self) -> Array:
        return lax.complex(self.real, self.imag)

    def map(self, function: Callable[[Array], Array]) -> "Planar":
        """Apply `function` to each part."""
        return Planar(function(self.real), function(self.imag))

    def conj(self) -> "Planar":
        return Planar(self.real, -self.imag)

    def power(self) -> Array:
        """The power |z|² of each entry."""
        return self.real**2 + self.imag**2

    def peak(self, axis: int | None = None) -> Array:
        """The largest part along `axis`, or 1 where all are zero: a safe scale before squaring."""
        dtype = self.real.dtype
        parts = lax.stop_gradient((self.real, self.imag))
        word = jnp.dtype(f"int{8 * dtype.itemsize}")  # it orders sizes alike, and vectorises
        sizes = jnp.maximum(*(lax.bitcast_convert_type(abs(part), word) for part in parts))
        largest = lax.bitcast_convert_type(sizes.max(axis, keepdims=True, initial=0), dtype)
        return jnp.where(largest > 0, jnp.minimum(largest, 1 / jnp.finfo(dtype).tiny), 1)

    def sum(self, axis: int) -> "Planar":
        return self.map(lambda part: part.sum(axis))

    def reshape(self, *shape: int) -> "Planar":
        return self.map(lambda part: part.reshape(shape))

    def set(self, index: Any, value: "Planar") -> "Planar":
        return Planar(self.real.at[index].set(value.real), self.imag.at[index].set(value.imag))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.real.shape

    @property
    def T(self) -> "Planar":
        return self.map(jnp.matrix_transpose)

    @property
    def H(self) -> "Planar":
        return self.T.conj()

    def __getitem__(self, index: Any) -> "Planar":
        return self.map(lambda part: part[index])

    def __add__(self, other: "Planar") -> "Planar":
        return Planar(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Planar") -> "Planar":
        return Planar(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Planar | ArrayLike") -> "Planar":
        return self._product(jnp.multiply, other)

    def __matmul__(self, other: "Planar | ArrayLike") -> "Planar":
        if not isinstance(other, Planar):
            return self._product(_dot, other)
        product: Planar = _matrix_product(self, other)
        return product

    def __truediv__(self, divisor: ArrayLike) -> "Planar":
        return self.map(lambda part: part / divisor)

    def _product(self, times: Callable[[Any, Any], Array], other: "Planar | ArrayLike") -> "Planar":
        if not isinstance(other, Planar):
            return self.map(lambda part: times(part, other))
        return Planar(
            times(self.real, other.real) - times(self.imag, other.imag),
            times(self.real, other.imag) + times(self.imag, other.real),
        )


def split(z: ArrayLike) -> Planar:
    """The parts of a complex, real or integer array."""
    real = jnp.real(z)
    dtype = real.dtype if jnp.issubdtype(real.dtype, jnp.floating) else float
    return Planar(real.astype(dtype), jnp.imag(z).astype(dtype))


def concatenate(arrays: Sequence[Planar], axis: int = 0) -> Planar:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis), *arrays)


def outer(a: Planar, b: Planar) -> Planar:
    return a[:, None] * b[None, :]


def _as_sum(a: Planar, b: Planar) -> Planar:
    """Compute `a @ b` as one fused loop. An accelerator's matrix unit would pad small matrices."""
    if b.real.ndim == 1:
        return (a * b).sum(-1)
    return (a[..., None] * (b if a.real.ndim == 1 else b[..., None, :, :])).sum(-2)


def _by_real_products(a: Planar, b: Planar) -> Planar:
    if min(a.real.ndim, b.real.ndim) == 1 or a.shape[-1] > min(a.shape[-2], b.shape[-1] / 2):
        return a._product(_dot, b)
    # A small matrix acts on many columns: two long products then move fewer values than four.
    return concatenate([a, Planar(-a.imag, a.real)], -1) @ jnp.concatenate([b.real, b.imag], -2)


@jax.jit
def _matrix_product(a: Planar, b: Planar) -> Planar:
    if min(a.real.ndim, b.real.ndim) > 1 and sorted([*a.shape[-2:], b.shape[-1]])[1] > _SMALL:
        return _by_real_products(a, b)
    return by_device(a, b, cpu=_by_real_products, other=_as_sum)


def _gram(z: Planar) -> Planar:
    turned = stored_on_cpu(z.T)  # a CPU's product is three times slower on a transposed view
    cross = _dot(z.imag, turned.real)
    return Planar(_dot(z.real, turned.real) + _dot(z.imag, turned.imag), cross - cross.T)


@jax.jit
def gram(z: Planar) -> Planar:
    """The Gram matrix `z zᴴ`, in three real products."""
    if z.shape[0] > _SMALL:
        return _gram(z)
    return by_device(z, cpu=_gram, other=lambda z: _as_sum(z, z.H))


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """The product `a @ b` of complex arrays, by real products at full precision."""
    return (split(a) @ split(b)).join()


def phasor(turns: Array) -> Planar:
    """The phasor exp(2πi turns), from Taylor polynomials: XLA's sine does not vectorise."""
    half = math.pi * (turns - jnp.round(turns))
    square = half * half
    degree = 11 if half.dtype == jnp.float32 else 21
    sine = cosine = jnp.ones_like(half)
    for n in range(degree, 1, -2):
        sine = 1 - sine * square * (1 / (n * (n - 1)))
        cosine = 1 - cosine * square * (1 / (n * (n + 1)))
    sine = sine * half
    cosine = 1 - cosine * square * 0.5
    return Planar(1 - 2 * sine * sine, 2 * sine * cosine)


def root(x: Array) -> Array:
    """The square root, with the derivative 0 in place of infinity at x = 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def reciprocal(x: Array) -> Array:
    """The reciprocal, but 0 at x = 0, so that an unusable draw and its gradient stay finite."""
    return jnp.where(x != 0, 1 / jnp.where(x != 0, x, 1), 0)


def norm(z: Planar, axis: int | None = None) -> Array:
    """The Euclidean norm along `axis`, kept as an axis of length 1. No scale overflows it."""
    scale = z.peak(axis)
    return scale * root((z * (1 / scale)).power().sum(axis, keepdims=True))
