"""An own precoder in `jthp.one_trial`, where it only ever gets real arrays.

Tracing the trial needs the form of the precoder's result. So a trace gets a stand-in, and then the
result of a real call.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jthp.blocks.own import forms, parameters
from jthp.blocks.own.output import Output
from jthp_kernels.precoders import Precoder


class NewForm(Exception):
    """A real call gave a result of another form than the trial was traced for."""


@dataclass
class _Record:
    streams: int = 0
    example: Any = None
    """What a trace gets for a result. Before any real call, that is None."""
    offers_all_antennas: bool = True
    forms: set[str] = field(default_factory=set)
    results: dict[tuple[bytes, ...], Any] = field(default_factory=dict)


def _form(result: Any) -> str:
    leaves, structure = jax.tree.flatten(result)
    arrays = [np.asarray(each) for each in leaves]
    kinds = [(each.shape, each.dtype.kind) for each in arrays]
    return f"{structure} {kinds}"


class Watched(parameters.Wrapper):
    """It calls the code once for equal arguments, however often the trial is begun again."""

    def __init__(self, code: Any) -> None:
        self.code = self.__wrapped__ = code
        self._record = _Record()

    def expect(self, streams: int) -> None:
        self._record.streams = streams

    def with_parameters(self, given: Mapping[str, Any]) -> "Watched":
        changed = Watched(parameters.with_parameters(self.code, given))
        changed._record = self._record
        return changed

    def _has_spare_antennas(self, h: Any) -> bool:
        return self._record.offers_all_antennas and len(h) > self._record.streams

    def _stand_in(self, h: Any, _noise_variance: Any, symbols: Any = None) -> Any:
        streams = self._record.streams if self._has_spare_antennas(h) else len(h)
        w = jnp.zeros((h.shape[1], streams), complex)
        if self._has_spare_antennas(h):
            return Precoder(w, jnp.ones(streams), combiner=jnp.eye(streams, len(h), dtype=complex))
        return w if symbols is None else w @ symbols

    def _first_with_all_antennas(self, *arguments: Any, **context: Any) -> Any:
        """Only code that gives combiners gets the antennas which have no stream of their own."""
        try:
            result = self.code(*arguments, **context)
            made = result.result if isinstance(result, Output) else result
            if forms.combiner(made) is not None or type(made).receive is not Precoder.receive:
                return result
        except Exception:  # it may be written for one row per stream alone
            pass
        self._record.offers_all_antennas = False
        raise NewForm

    def __call__(self, *arguments: Any, **context: Any) -> Any:
        record = self._record
        leaves = jax.tree.leaves((arguments, context))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._stand_in(*arguments) if record.example is None else record.example
        key = tuple(np.asarray(leaf).tobytes() for leaf in leaves)
        if key in record.results:
            return record.results[key]
        is_first = not record.results
        is_offered = is_first and self._has_spare_antennas(arguments[0])
        call = self._first_with_all_antennas if is_offered else self.code
        record.results[key] = result = call(*arguments, **context)
        if is_first:
            record.forms.add(_form(self._stand_in(*arguments)))
        if _form(result) not in record.forms:
            record.forms.add(_form(result))
            record.example = () if result is None else result
            raise NewForm
        return result
