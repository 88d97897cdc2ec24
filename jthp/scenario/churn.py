"""`kind = "churn"`: precoders kept up to date as users come and go."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import model_validator

from jthp import limits
from jthp.scenario.channels import AnyMovingChannel, Size
from jthp.scenario.downlink import PrecoderComparison
from jthp.scenario.fields import (
    Count,
    Label,
    Positive,
    Problem,
    Settings,
    Tagged,
    extended,
    setting,
)
from jthp.scenario.precoders import AnyPrecoder
from jthp.scenario.study import SOME_SCHEMES, need_room
from jthp.scenario.traffic import Traffic


class Updating(Settings):
    """What every precoder also takes in `churn`."""

    factors: Literal["recomputed", "updated"] = setting(
        "Factorise a new channel estimate in every slot; or keep the factors, and update them "
        "only for the users who leave and arrive.",
        "recomputed",
    )
    refresh_every: Count | None = setting(
        "Recompute updated factors from a new estimate every so many slots.", None
    )
    refresh_drift: Positive | None = setting(
        "Recompute updated factors once their product is this far from the channel, relative to "
        "its norm.",
        None,
    )
    algorithm: Literal["iterative", "direct"] = setting(
        "How arrivals enter the factors: row by row with Gram-Schmidt steps, or directly, by "
        "rotating a full unitary factor.",
        "iterative",
    )

    @model_validator(mode="after")
    def _only_if_updated(self) -> Self:
        asked = self.refresh_every or self.refresh_drift or self.algorithm == "direct"
        if asked and self.factors != "updated":
            raise Problem('a refresh or an algorithm needs factors = "updated"', "factors")
        return self


Scheme: Any = extended(AnyPrecoder, Updating)


class Churn(PrecoderComparison):
    """Compares precoders over time slots, in which the channel ages and users leave and arrive."""

    objectives: ClassVar = {name: name for name in ("ber", "sum_rate", "achievable_rate")}

    kind: Literal["churn"]
    slots: Count = setting("The number of slots after the first factorisation.", 1, le=limits.SLOTS)
    symbols: Count = setting(
        "The symbols that each stream sends in a slot.", 100, le=limits.SYMBOLS
    )
    theory: bool = setting(
        "Also report the closed-form sum rate of each plain `cthp` (Fang et al., Propositions 5 "
        "to 8).",
        False,
    )
    traffic: Traffic = setting("Who comes and goes.", Traffic.model_construct())
    channel: Annotated[AnyMovingChannel, Tagged("model", "rayleigh")]
    schemes: Annotated[dict[Label, Annotated[Scheme, Tagged("type")]], SOME_SCHEMES]

    def with_closed_form(self, size: Size) -> tuple[str, ...]:
        """The labels to which `theory` applies: plain cTHP, with a stream on every antenna."""
        if not self.theory or min(self.streams_of(size)) < size.rx:
            return ()
        return tuple(
            label
            for label, scheme in self.schemes.items()
            if scheme.type == "cthp" and not scheme.regularization and scheme.order == "natural"
        )

    def check(self, size: Size) -> None:
        places = self.traffic.places(size, self.slots)
        self.traffic.check_alike(self.channel, size, places)
        self.channel.check_motion(size.users)
        if self.theory and getattr(self.channel, "ageing", None) == "jakes":
            raise Problem('does not hold for ageing = "jakes"; remove either', "theory")
        self.need_ideal(self.schemes[label] for label in self.with_closed_form(size))
        if len(self.streams or ()) > 1:
            raise Problem("users that come and go share one value", "streams")
        if any(scheme.factors == "updated" for scheme in self.schemes.values()):
            self.traffic.check_factors(size, places)
        demand = self.demand(size, places)._replace(arrivals=self.traffic.grows)
        need_room(demand.streams, self.symbols, "symbols")
        self.check_schemes(demand)
