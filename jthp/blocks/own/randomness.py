"""Notices own code that draws random numbers by itself. Compiling it would freeze one draw."""

import pickle
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from jax.extend import core

from jthp.blocks.own import source

_MAKERS = {"default_rng", "RandomState", "Generator", "Random", "SystemRandom", "urandom", "torch"}
"""The names by which code may make a generator that nothing else can see."""


class Generators:
    """The global random generators, and those that some code refers to."""

    def __init__(self, code: Any) -> None:
        names, objects = source.referred_to(code)
        self.may_have_more = bool(names & _MAKERS)
        self._legacy: list[Any] = [np.random]
        self._legacy += [each for each in objects if isinstance(each, np.random.RandomState)]
        self._bits = [
            each.bit_generator for each in objects if isinstance(each, np.random.Generator)
        ]
        self._python: list[Any] = [
            random,
            *(each for each in objects if type(each) is random.Random),
        ]

    def _states(self) -> tuple[list[Any], ...]:
        return (
            [each.get_state(legacy=False) for each in self._legacy],
            [each.state for each in self._bits],
            [each.getstate() for each in self._python],
        )

    def position(self) -> bytes:
        """It changes whenever one of them draws."""
        return pickle.dumps(self._states())

    def reseed(self) -> None:
        """Give the code's own generators new streams, which no other copy of them has."""
        for each in (*self._legacy[1:], *self._python[1:]):
            each.seed()
        for each in self._bits:
            each.state = type(each)().state

    @contextmanager
    def seeded(self) -> Iterator[None]:
        """Have all draw fixed numbers for a while, and then go on from where they were."""
        legacy, bits, python = self._states()
        try:
            for each in (*self._legacy, *self._python):
                each.seed(0)
            for each in self._bits:
                each.state = type(each)(0).state
            yield
        finally:
            for each, state in zip(self._legacy, legacy, strict=True):
                each.set_state(state)
            for each, state in zip(self._bits, bits, strict=True):
                each.state = state
            for each, state in zip(self._python, python, strict=True):
                each.setstate(state)


def _constants(closed: Any) -> Iterator[bytes]:
    """All the numbers that were fixed while a function was traced."""
    values = list(getattr(closed, "consts", ()))
    jaxpr = getattr(closed, "jaxpr", closed)
    for equation in jaxpr.eqns:
        yield equation.primitive.name.encode()
        values += [each.val for each in equation.invars if isinstance(each, core.Literal)]
        for param in equation.params.values():
            for body in param if isinstance(param, tuple) else [param]:
                yield from _constants(body) if hasattr(body, "eqns") else ()
    values += [each.val for each in jaxpr.outvars if isinstance(each, core.Literal)]
    for value in values:
        yield np.asarray(getattr(value, "_base_array", value)).tobytes()


def draws_by_itself(code: Any, trace: Callable[[bool], Any], drew: bool) -> bool:
    """Whether calls of the code differ. `trace(anew)` gives its jaxpr, past JAX's caches if asked.

    Code that seeds a generator and then draws, as for a fixed codebook, is not random. `drew`
    says that an earlier trace moved a generator, which the same one from a cache would not.
    """
    generators = Generators(code)
    before = generators.position()
    trace(False)
    if generators.position() == before and not (drew or generators.may_have_more):
        return False
    first, second = ((list(_constants(trace(True))), generators.position()) for _ in range(2))
    return first != second
