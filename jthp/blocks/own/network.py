"""The caller's own precoders and power rules for a network."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.blocks.context import Context, Findings
from jthp.blocks.network.channel import side_by_side
from jthp.blocks.network.powers import PowerRule
from jthp.blocks.network.precoders import Design, Directions, of_members
from jthp.blocks.own import parameters, probes, source
from jthp.blocks.own.code import OwnCode, supplied
from jthp.blocks.own.configuring import configured
from jthp.blocks.own.draw_context import DrawContext, Seed
from jthp.blocks.own.output import Output
from jthp.blocks.own.values import gaussian
from jthp.errors import InputError
from jthp.scenario import fields, keys
from jthp_kernels import constellations, random
from jthp_kernels.networks.estimation import Statistics
from jthp_kernels.planar import Planar, split
from jthp_kernels.pytree import pytree, static

_PRECODER = "a precoder: a function of (h, noise_variance) that returns a matrix"
_RULE = "a power rule: a function of the gains [users, sites] that returns powers"
_PROBES = 4


@pytree
class NetworkContext(DrawContext):
    """What own code gets as `context` in a network.

    Values per user and site are `[users, sites, ...]`. A local precoder has those of its own site.
    """

    clusters: Any = None
    """Marks the sites that serve each user."""
    pilots: Any = None
    """The number of each user's pilot."""
    site_mw: Any = None
    """For a power rule, the most that a site may spend."""
    shares: Any = None
    """For the power rule of a central precoder, the part of each beam's power at each site."""
    matrices: Any = None

    @property
    def covariance(self) -> Any:
        """The mean of `hᴴ h` over each site's antennas."""
        return self._matrices[0]

    @property
    def error_covariance(self) -> Any:
        """The same for the error of the estimate."""
        return self._matrices[1]

    @property
    def _matrices(self) -> Any:
        if self.matrices is None:
            raise InputError("write context.covariance out in your code, so that jthp finds it")
        return self.matrices


def _called(shape: tuple[int, ...], own: Any, arguments: tuple, context: Any) -> Array:
    made = own(*arguments) if context is None else own(*arguments, context=context)
    if isinstance(made, Output):
        if made.metrics or made.state is not None:
            raise InputError("a network takes no metrics and no state; return the array alone")
        made = made.result
    if (found := getattr(made, "shape", type(made).__name__)) != shape:
        what = "powers in mW" if len(arguments) == 1 else "a matrix [antennas, users]"
        raise InputError(f"it must return {what}, here of the shape {shape}, not {found}")
    if len(arguments) == 1 and jnp.iscomplexobj(made):
        raise InputError("it must return real powers")
    return jnp.asarray(made, float if len(arguments) == 1 else complex)


@pytree
class _Caller:
    code: OwnCode
    takes_context: bool = static()
    reads_matrices: bool = static()

    def context(self, key: Array, known: Statistics) -> NetworkContext:
        placement = known.placement
        errors = jnp.diagonal(known.errors.real, axis1=2, axis2=3).mean(2).T
        matrices = tuple(m.join().swapaxes(0, 1) for m in (known.covariances, known.errors))
        return _context(
            key, placement.gains, errors, placement.clusters, placement.pilots, matrices
        )

    def __call__(self, shape: tuple[int, ...], context: NetworkContext, *arguments: Any) -> Array:
        context = context if self.reads_matrices else replace(context, matrices=None)
        given = context if self.takes_context else None
        made: Array = self.code.call(partial(_called, shape), arguments, given)
        return made

    def with_setting(self, name: str, value: Any) -> Self:
        return replace(self, code=self.code.with_number(name, value))


def _context(
    key: Any, gains: Any, errors: Any, clusters: Any, pilots: Any, matrices: Any
) -> NetworkContext:
    usual = gains, errors, jnp.int32(0), constellations.get("qpsk"), None, Seed(key), None
    return NetworkContext(*usual, clusters=clusters, pilots=pilots, matrices=matrices)


@pytree
class OwnDirections(Directions):
    caller: _Caller
    is_central: bool = static()

    def with_setting(self, name: str, value: Any) -> Self:
        return replace(self, caller=self.caller.with_setting(name, value))

    def rows(self, context: NetworkContext, h: Planar, noise: ArrayLike) -> Planar:
        """The directions for all users, laid out like the estimates `h[sites, antennas, users]`."""
        sites, antennas, users = h.shape
        noise = jnp.asarray(noise, float)
        if self.is_central:
            w = self.caller((sites * antennas, users), context, side_by_side(h).join(), noise)
            return split(w).conj().reshape(sites, antennas, users)

        def at_site(h: Array, key: Array, by_site: dict[str, Any]) -> Array:
            return self.caller(
                (antennas, users), replace(context, seed=Seed(key), **by_site), h, noise
            )

        names = "gains", "error_variance", "clusters", "matrices"
        by_site = {name: getattr(context, name) for name in names}
        keys = random.streams(context.seed.words, sites)
        w = jax.vmap(at_site, (0, 0, 1))(h.T.join(), keys, by_site)
        return split(w).conj()

    def prepared(self, known: Statistics, noise: ArrayLike) -> Design:
        context = self.caller.context(jnp.zeros(2, jnp.uint32), known)

        def design(key: Array, h: Planar) -> Planar:
            return of_members(known, self.rows(replace(context, seed=Seed(key)), h, noise))

        return design


@pytree
class OwnPowerRule(PowerRule):
    caller: _Caller

    def with_setting(self, name: str, value: Any) -> Self:
        return replace(self, caller=self.caller.with_setting(name, value))

    def powers(self, context: NetworkContext, budget: ArrayLike, shares: Array | None) -> Array:
        context = replace(context, site_mw=jnp.asarray(budget, float), shares=shares)
        shape = context.gains.shape if shares is None else context.gains.shape[:1]
        return self.caller(shape, context, context.gains)

    def __call__(
        self, key: Array, known: Statistics, budget: ArrayLike, shares: Array | None
    ) -> Array:
        return self.powers(self.caller.context(key, known), budget, shares)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Examples:
    """Made-up inputs of a network's size, on which own code is checked and recognised."""

    users: int
    sites: int
    antennas: int
    is_central: bool

    def values(self, case: int = 0, jitter: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        generator = np.random.RandomState(case)
        gains = np.exp(generator.normal(size=(self.users, self.sites)) * (1 + jitter) * (1 + case))
        h, change = gaussian(generator, 2, self.sites, self.users, self.antennas)
        return gains, (h + jitter * change) * np.sqrt(gains.T)[..., None]

    def _context(self, gains: Array) -> NetworkContext:
        order = np.add.outer(np.arange(self.users), np.arange(self.sites))
        clusters = jnp.asarray((order % 3 == 0) | (order % self.sites == 0))
        errors = gains / (2 + gains)
        lags = np.subtract.outer(*[np.arange(self.antennas)] * 2)
        correlation = jnp.asarray(0.5 ** abs(lags) * np.exp(1j * lags))
        matrices = tuple(each[..., None, None] * correlation for each in (gains, errors))
        pilots = jnp.arange(self.users) // 2
        return _context(jnp.zeros(2, jnp.uint32), gains, errors, clusters, pilots, matrices)

    def outputs(self, block: OwnDirections | OwnPowerRule, gains: Any, h: Any) -> Any:
        context = self._context(jnp.asarray(gains))
        if isinstance(block, OwnDirections):
            return block.rows(context, split(h).T, 0.1).join()
        served = context.gains * context.clusters
        shares = served / served.sum(1, keepdims=True) if self.is_central else None
        return block.powers(context, 200.0, shares)


def _outputs(code: OwnCode, examples: Examples, block: Any, *values: Any) -> Any:
    return examples.outputs(replace(block, caller=replace(block.caller, code=code)), *values)


def _built(
    make: Callable[[_Caller], Any],
    expected: str,
    table: fields.Own,
    key: keys.Key,
    examples: Examples,
    context: Context,
    found: Findings,
) -> Any:
    own = supplied(context, key, expected)
    names = context.once((own, "names"), lambda: source.referred_to(own.value)[0])
    reads = bool({"covariance", "error_covariance"} & names)
    caller = _Caller(OwnCode(own), parameters.takes_context(own.value), reads)

    def attempt(code: OwnCode) -> Any:
        return _outputs(code, examples, make(caller), *examples.values())

    code = configured(table, own, context, found, examples, attempt, "context.key")
    block = make(replace(caller, code=code))

    def probe(jitter: float) -> np.ndarray:
        cases = [(examples, block, *examples.values(case, jitter)) for case in range(_PROBES)]
        return probes.probed(_outputs, code, *cases)

    found.probes[f"{own.name} at {examples.users, examples.sites, examples.antennas}"] = probe
    found.further_probes[probes.name(code, repr(examples))] = probe
    return block


def own_directions(table: fields.Own, key: keys.Key, examples: Examples, *study: Any) -> Directions:
    make = partial(OwnDirections, is_central=examples.is_central)
    block: Directions = _built(make, _PRECODER, table, key, examples, *study)
    return block


def own_power_rule(table: fields.Own, key: keys.Key, examples: Examples, *study: Any) -> PowerRule:
    block: PowerRule = _built(OwnPowerRule, _RULE, table, key, examples, *study)
    return block
