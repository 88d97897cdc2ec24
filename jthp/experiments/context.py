"""What the points of one study share: the caller's own code and arrays, and work done once."""

import copy
import re
import uuid
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax

from jthp.errors import InputError
from jthp.scenario import Scenario, keys

T = TypeVar("T")
_LAPACK = re.compile(
    r"= (cholesky|eigh?|geq\w+|hessenberg|householder_product|lu|ormqr|qr|schur|svd|tri\w+_solve"
    r"|tridiagonal)\b"
)


@dataclass(frozen=True)
class Supplied:
    """A caller's function or object, as a static part of a trial.

    Each run makes a new one, so a function whose globals have changed is traced again.
    """

    value: Any = field(compare=False)
    name: str
    token: uuid.UUID = field(default_factory=uuid.uuid4)

    def call(self, expected: str, use: Callable[..., Any], *arguments: Any) -> Any:
        """`use(value, *arguments)`, with the usual ways in which that fails under JAX explained.

        On a CPU, a batched LAPACK call waits for threads of the pool that it runs on, so two at
        once can hang for good. Code that makes such calls therefore takes its draws one by one.
        """
        function = jax.jit(lambda *inputs: use(self.value, *inputs))
        try:
            code = str(function.trace(*arguments).jaxpr)
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"{self.name} must be {expected}, written with jax.numpy, not NumPy, and with no "
                f"`if` on array values. It raised: {str(error).splitlines()[0]}"
            ) from error
        if jax.default_backend() == "cpu" and _LAPACK.search(code):
            return jax.custom_batching.sequential_vmap(function)(*arguments)
        return function(*arguments)


class Context:
    def __init__(
        self, study: Scenario, channel: Any = None, schemes: Mapping[str, Any] | None = None
    ) -> None:
        self.study = study
        self.channel = channel
        self._schemes = schemes or {}
        self._kept: dict[Hashable, Any] = {}

    def of(self, study: Scenario) -> "Context":
        """For another scenario on the same channel, which is then not read again."""
        other = copy.copy(self)
        other.study = study
        return other

    @property
    def has_own_code(self) -> bool:
        return bool(self._schemes) or not (self.channel is None or hasattr(self.channel, "shape"))

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = make()
        result: T = self._kept[key]
        return result

    def own_scheme(self, label: str) -> Supplied:
        name = keys.spell(["schemes", label])
        if label not in self._schemes:
            raise InputError(
                f'{name}.type = "custom" needs its code, which a scenario never names; '
                f'pass it in Python: jthp.run(scenario, schemes={{"{label}": ...}})'
            )
        return self.once(name, lambda: Supplied(self._schemes[label], name))

    def own_channel(self) -> Supplied:
        if self.channel is None:
            raise InputError(
                'channel.model = "custom" needs its code, which a scenario never names; '
                "pass it in Python: jthp.run(scenario, channel=...)"
            )
        return self.once("channel", lambda: Supplied(self.channel, "channel"))
