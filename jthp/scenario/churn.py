"""`kind = "churn"`: precoders kept up to date as users come and go."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from jthp import limits
from jthp.scenario import channels
from jthp.scenario.channels import Size
from jthp.scenario.fields import Count, Label, Positive, Problem, Settings, Tagged, setting
from jthp.scenario.link import Folding, Normalized
from jthp.scenario.study import SOME_SCHEMES, Simulation, need_room
from jthp.scenario.traffic import Traffic


class Upkeep(Settings):
    factors: Literal["recomputed", "updated"] = setting(
        "Factorise a new estimate in every slot, or only add and remove users.", "recomputed"
    )
    refresh_every: Count | None = setting("Recompute updated factors every n slots.", None)
    refresh_drift: Positive | None = setting(
        "Recompute them once the channel is this far from `l q`, relative to its norm.", None
    )
    algorithm: Literal["iterative", "direct"] = setting(
        "For arrivals: Fang's Algorithms 1 and 4, or Algorithm 3.", "iterative"
    )

    @model_validator(mode="after")
    def _only_if_updated(self) -> Self:
        asked = self.refresh_every or self.refresh_drift or self.algorithm == "direct"
        if asked and self.factors != "updated":
            raise Problem('a refresh or an algorithm needs factors = "updated"', "factors")
        return self


class ChurnThp(Upkeep, Folding):
    """THP from the factors that the base station holds."""

    type: Literal["cthp", "dthp"]


class ChurnZf(Upkeep, Normalized):
    """Zero forcing from the same."""

    type: Literal["zf"]


def need_alike(channel: channels.Channel) -> None:
    for name in ("gains_db", "rho", "speed_kmh"):
        if len(getattr(channel, name) or ()) > 1:
            raise Problem("users that come and go share one value", "channel", name)


class Churn(Simulation):
    """Slots in which the channel ages and users leave and arrive."""

    kind: Literal["churn"]
    slots: Count = setting("Slots after the first factorisation.", 1, le=limits.SLOTS)
    symbols: Count = setting("Symbols per stream and slot.", 100, le=limits.SYMBOLS)
    theory: bool = setting("Add Fang's Propositions 5 to 8 to each centralised THP.", False)
    traffic: Traffic = setting("Who comes and goes.", Traffic.model_construct())
    channel: Annotated[channels.MovingRayleigh | channels.MovingMmWave, Tagged("model", "rayleigh")]
    schemes: Annotated[dict[Label, Annotated[ChurnThp | ChurnZf, Tagged("type")]], SOME_SCHEMES]

    def check(self, size: Size) -> None:
        need_alike(self.channel)
        need_room(self.traffic.seats(size, self.slots) * size.rx, self.symbols, "symbols")
        for label, scheme in self.schemes.items():
            if isinstance(scheme, Folding):
                self.need_square_qam("schemes", label, "type")
