"""`kind = "network"`: the spectral efficiency of the users of many sites."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from jthp import limits
from jthp.scenario import channels
from jthp.scenario.channels import Size
from jthp.scenario.fields import (
    Count,
    Label,
    Number,
    Own,
    Positive,
    Problem,
    Settings,
    Tagged,
    setting,
)
from jthp.scenario.study import SOME_SCHEMES, RandomTrials


class Equal(Settings):
    """Equal powers for a site's users."""

    type: Literal["equal"]


class Fractional(Settings):
    """Powers in proportion to a power of each user's gain."""

    type: Literal["fractional"]
    exponent: Annotated[Number, Field(ge=-4, le=4)] | None = setting(
        "That power. Default: 0.5, or for a central precoder −0.5.", None
    )


class OwnPowerRule(Own):
    """A rule passed in Python. Any further key sets one of its parameters."""


AnyPowerRule = Equal | Fractional | OwnPowerRule
_RULE = Tagged("type", "fractional", by_name=True)


class Precoder(Settings):
    """What every precoder of a network takes."""

    power: Annotated[AnyPowerRule | str, _RULE] | None = setting(
        'How a site shares its power: "equal", "fractional", or a rule\'s table. '
        'Default: "fractional", or if cellular "equal".',
        None,
    )
    normalize: Literal["mean", "draw"] | None = setting(
        "Whether a beam has its power on average over the fading, or in each draw. Default: "
        '"mean", or if cellular "draw".',
        None,
    )

    @property
    def is_central(self) -> bool:
        return False

    def rule_on(self, channel: channels.Network) -> AnyPowerRule:
        default = "equal" if channel.is_cellular else "fractional"
        rule: AnyPowerRule = _RULE.table(AnyPowerRule, self.power or default)
        return rule

    def in_each_draw(self, channel: channels.Network) -> bool:
        return self.normalize == "draw" if self.normalize else channel.is_cellular


class Local(Precoder):
    """Each site designs from its own estimates.

    `mr` is maximum ratio. `rzf` spares the site's users, `lp-mmse` also allows for their estimation
    errors, and `m-mmse` does so for all users.
    """

    type: Literal["mr", "rzf", "lp-mmse", "m-mmse"]


class Central(Precoder):
    """A user's sites design together, and spare the users that share a site with it.

    `p-mmse` also allows for their estimation errors.
    """

    type: Literal["p-rzf", "p-mmse"]

    @property
    def is_central(self) -> bool:
        return True


class OwnPrecoder(Own, Precoder):
    """A precoder passed in Python. Any further key sets one of its parameters."""

    scope: Literal["local", "central"] = setting(
        "Whether it is called for each site, or once with the antennas of all sites.", "local"
    )

    @property
    def is_central(self) -> bool:
        return self.scope == "central"


AnyPrecoder = Local | Central | OwnPrecoder


class Network(RandomTrials):
    """Compares precoders and power rules on many sites. A trial is one placement of the users."""

    objectives: ClassVar = {name: name for name in ("spectral_efficiency", "weakest_efficiency")}

    kind: Literal["network"]
    fadings: Count = setting(
        "The draws of the fading in each placement.", 100, ge=2, le=limits.FADINGS
    )
    block: Count = setting(
        "The symbols for which a draw lasts, the pilots included.", 200, le=limits.SYMBOLS
    )
    site_mw: Positive | None = setting(
        "The most power that a site may spend on average. Default: 200, or if cellular 100 for "
        "each of its users.",
        None,
        ge=1e-6,
        le=1e7,
    )
    bound: Literal["hardening", "estimation", "larger"] | None = setting(
        "The bound on each user's efficiency: for one who knows only its mean gain, for one who "
        'learns its gains from the data, or the larger. Default: "hardening", or if cellular '
        '"larger".',
        None,
    )
    per_user: bool = setting("Also report each user's efficiency, as for given positions.", False)
    theory: bool = setting("Also report the closed form of `mr`'s hardening bound.", False)
    channel: Annotated[channels.Network, Tagged("model", "network")]
    schemes: Annotated[dict[Label, Annotated[AnyPrecoder, Tagged("type")]], SOME_SCHEMES]

    @property
    def budget_mw(self) -> float:
        members = self.channel.size.users / self.channel.site_count
        return self.site_mw or (100 * members if self.channel.is_cellular else 200.0)

    @property
    def chosen_bound(self) -> str:
        return self.bound or ("larger" if self.channel.is_cellular else "hardening")

    def check(self, size: Size) -> None:
        channel = self.channel
        for name in filter(channel.is_changed, ("csi_error", "estimate")):
            raise Problem("the error comes from the pilots here; set pilot_mw", "channel", name)
        if channel.pilot_count >= self.block:
            raise Problem(f"leaves no room beside {channel.pilot_count} pilots; raise it", "block")
        values = (size.users + channel.site_count) * size.users**2
        for label, scheme in self.schemes.items():
            key = "schemes", label, "type"
            if isinstance(scheme, Central) and channel.is_cellular:
                local = "rzf" if scheme.type == "p-rzf" else "lp-mmse"
                raise Problem(
                    f'a cell\'s users have one site; use "{local}", which is the same', *key
                )
            if isinstance(scheme, Central) and values > limits.CENTRAL_VALUES:
                raise Problem(
                    f"(users + sites) × users² is {values:,}, over the limit of "
                    f"{limits.CENTRAL_VALUES:,}; use fewer, or a local precoder",
                    *key,
                )
            if self.theory and scheme.type == "mr" and scheme.in_each_draw(channel):
                raise Problem(f'holds for normalize = "mean"; set that on "{label}"', "theory")
        if self.theory and all(scheme.type != "mr" for scheme in self.schemes.values()):
            raise Problem('is for a scheme of the type "mr"; add one, or remove it', "theory")
