"""From the settings of a network's scheme to its block."""

import numpy as np

from jthp.blocks.context import Context, Findings
from jthp.blocks.network import powers, precoders
from jthp.blocks.network.scheme import Scheme
from jthp.blocks.own import network as own
from jthp.runner.plan import Tunable
from jthp.scenario import network as settings

_DIRECTIONS = {
    "mr": precoders.MaximumRatio(),
    "rzf": precoders.Local(spares_all=False, counts_errors=False),
    "lp-mmse": precoders.Local(spares_all=False, counts_errors=True),
    "m-mmse": precoders.Local(spares_all=True, counts_errors=True),
    "p-rzf": precoders.Central(counts_errors=False),
    "p-mmse": precoders.Central(counts_errors=True),
}


def build(label: str, point: settings.Network, context: Context, found: Findings) -> Scheme:
    scheme = point.schemes[label]
    channel = point.channel
    key = "schemes", label
    sizes = channel.size.users, channel.site_count, channel.site_antennas
    examples = own.Examples(*sizes, scheme.is_central)
    if isinstance(scheme, settings.OwnPrecoder):
        directions = own.own_directions(scheme, key, examples, context, found)
    else:
        directions = _DIRECTIONS[scheme.type]
    rule = scheme.rule_on(channel)
    if isinstance(rule, settings.OwnPowerRule):
        power = own.own_power_rule(rule, (*key, "power"), examples, context, found)
    elif isinstance(rule, settings.Equal):
        power = powers.Proportional(None)
    else:
        usual = -0.5 if scheme.is_central else 0.5
        power = powers.Proportional(usual if rule.exponent is None else rule.exponent)
        if not isinstance(scheme.power, str):
            tunable = Tunable(np.array(power.exponent), lambda: usual, positive=False)
            found.tunables[*key, "power", "exponent"] = tunable
    return Scheme(directions, power, scheme.is_central, scheme.in_each_draw(channel))
