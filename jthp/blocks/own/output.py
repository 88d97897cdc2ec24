"""What an own precoder can report beside its result."""

from collections.abc import Mapping
from dataclasses import field
from typing import Any

from jthp_kernels.pytree import pytree


@pytree
class Output:
    """A precoder's result, with metrics of its own and a state for its next call."""

    result: Any
    """The matrix, `Precoder`, signal or `Transmission`."""
    metrics: Mapping[str, Any] = field(default_factory=dict)
    """One real number for each name. The results hold its mean, as they do for `sum_rate`."""
    state: Any = None
    """Arrays, in any nest of tuples, lists and dicts. The next slot, block or frame finds them in
    `context.state`. Their shapes must stay the same."""
