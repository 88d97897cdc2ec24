"""How the transmitter comes by its estimate of the channel."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jthp_kernels.planar import Planar
from jthp_kernels.pytree import pytree


@pytree
class Estimator:
    """An estimate in two steps: `of_fading` before the users' gains, and `reported` behind them."""

    error_variance: ArrayLike
    """The variance of the error as a share of the user's mean gain: one value, or one per row."""

    def draw(self, key: Array, fading: Any, state: Any) -> Planar | None:
        """The random part z of the error, which a user keeps until it is estimated again."""
        return None

    def of_fading(self, fading: Any, state: Any, z: Planar | None) -> Planar:
        matrix: Planar = fading.matrix(state)
        return matrix

    def variance_in(self, state: Any) -> ArrayLike:
        """The `error_variance` of this very draw."""
        return self.error_variance

    def reported(self, key: Array, h: Planar) -> Planar:
        """The estimate `[rows, antennas]`, which in a band has the subcarriers first."""
        return h


@pytree
class GaussianError(Estimator):
    """The estimate of a unit-power channel is `retained · h + deviation · z`."""

    retained: ArrayLike
    """One value, or `[rows, 1]`."""
    deviation: ArrayLike
    """The root of the error's variance, in the same shape."""

    def draw(self, key: Array, fading: Any, state: Any) -> Planar | None:
        z: Planar = fading.error(key, state)
        return z

    def of_fading(self, fading: Any, state: Any, z: Planar | None) -> Planar:
        assert z is not None
        return super().of_fading(fading, state, z) * self.retained + z * self.deviation


@pytree
class RecordedEstimate(Estimator):
    """The estimate that is stored beside each of a file's draws."""

    def of_fading(self, fading: Any, state: Any, z: Planar | None) -> Planar:
        estimate: Planar = fading.matrix(state._replace(h=state.estimate))
        return estimate
