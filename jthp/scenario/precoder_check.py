"""Whether a precoder, with its choice of users and its hardware, can meet a scenario's demand."""

from jthp.scenario.fields import Problem
from jthp.scenario.precoders import BlockDiagonal, Demand, Grouped, PerAntennaZf, Precoder, Squid
from jthp.scenario.study import need_antennas


def _behind_phase_shifters(precoder: Precoder, demand: Demand) -> Demand:
    """The demand on the digital precoder, which has one radio chain for each stream."""
    hardware = precoder.transmitter or demand.transmitter
    if isinstance(precoder, Grouped | PerAntennaZf | Squid):
        raise Problem("this precoder works on the antennas themselves; remove it", "analog")
    if isinstance(precoder, BlockDiagonal) and demand.streams < demand.places * demand.size.rx:
        raise Problem('gives too few radio chains for bd; use type = "coordinated-zf"', "analog")
    if hardware and hardware.dac_bits:
        raise Problem(
            "has no converter at each antenna; remove dac_bits, or give this scheme its own "
            "transmitter table",
            "analog",
        )
    if precoder.select and demand.fft_size:
        raise Problem("serves the same users on all subcarriers; remove select", "analog")
    need_antennas(demand.streams, demand.size.antennas, "analog")
    return demand._replace(size=demand.size._replace(antennas=demand.streams))


def check_precoder(precoder: Precoder, demand: Demand, *key: str) -> None:
    """Run `precoder.check`, and place any problem under `key`."""
    try:
        if precoder.select:
            if not demand.alike:
                raise Problem("needs users with equally many streams; give streams once", "select")
            users = min(precoder.select, demand.places)
            demand = demand._replace(places=users, streams=demand.streams // demand.places * users)
        if precoder.has_phase_shifters:
            demand = _behind_phase_shifters(precoder, demand)
        elif precoder.phase_bits:
            raise Problem('needs analog = "phase-shifters"', "phase_bits")
        hardware = precoder.transmitter or demand.transmitter
        if hardware and hardware.power_limit == "per-site" and not demand.channel.site_antennas:
            key = key if precoder.transmitter else ()
            raise Problem(
                'needs the channel model "network"; use "per-antenna"', "transmitter", "power_limit"
            )
        precoder.check(demand)
    except Problem as problem:
        raise Problem(str(problem), *key, *problem.key) from None
