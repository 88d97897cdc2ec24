"""`kind = "cell"`: a frame admits and drops users, tracks the uplink and serves the downlink."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jthp.experiments import scoring, timeline, tracking, uplink
from jthp.experiments.context import Context
from jthp.experiments.link_schemes import Thp
from jthp.experiments.roster import Change, Roster, Script, renewed
from jthp.experiments.scoring import Signalling
from jthp.experiments.sources import Fading, source
from jthp.experiments.uplink import Reception, Uplink
from jthp.runner.plan import SHARED, Metric, Plan, Sample, Samples, Trial
from jthp.scenario.tracking import Cell
from jthp.theory import tracking as theory
from jthp_kernels import constellations, lq, random
from jthp_kernels.channels import Ageing
from jthp_kernels.planar import Planar, norm, reciprocal, split
from jthp_kernels.precoders import Precoder
from jthp_kernels.pytree import pytree, select, static
from jthp_kernels.scans import long_scan
from jthp_kernels.trackers import Kalman, Prior, State

_WINDOWED = {
    "ber": scoring.BER,
    "sum_rate": scoring.SUM_RATE,
    "mse": replace(tracking.MSE, tabled=False),
}
METRICS = {
    **timeline.along("frame", scoring.METRICS, tabled=False),
    **timeline.with_means("frame", _WINDOWED),
    **timeline.along(
        "frame",
        {
            "factor_error": Metric("Relative error of the carried factors", "positive"),
            "refreshed": Metric("Share of draws refactorised", "share"),
            "users": Metric("Users"),
        },
    ),
    **tracking.DIVERGENCE,
}


class Knowing(NamedTuple):
    """What the base station keeps for one scheme."""

    state: State
    factors: lq.Factors | None
    """Carried along, for the estimate with its users' gains, in the order of encoding."""
    in_step: Array
    """False once an update of the factors has been refused."""


@pytree
class CellTrial(Trial):
    """Its schemes are trackers. One that does not learn stands for pilots or the true channel."""

    fading: Fading
    uplink: Uplink
    signalling: Signalling
    precoder: Thp
    script: Script
    users: ArrayLike
    uplink_noise: ArrayLike
    pilot_noise: ArrayLike
    pause: Ageing | None
    """The ageing over a whole downlink, or None if the channel is frozen then."""
    window: ArrayLike
    loads: dict[str, ArrayLike]
    roles: tuple[tuple[str, str], ...] = static()
    """For each label: "updated", "recomputed", "none" or "perfect"."""
    steps: int = static()

    def _role(self, label: str) -> str:
        return dict(self.roles)[label]

    def _rows(self, unit: Planar, roster: Roster) -> Planar:
        return roster.arranged(self.fading.scaled(unit) * roster.seated(0, roster.users)[:, None])

    def _factorize(self, unit: Planar, roster: Roster) -> lq.Factors:
        return lq.factorize(self._rows(unit, roster).join(), count=roster.users)[0]

    def _pilots(self, key: Array, channel: Any) -> Prior:
        amplitude = jnp.asarray(self.fading.amplitude)
        prior = uplink.pilots(key, self.fading, channel, amplitude, self.pilot_noise)[1]
        return replace(prior, noise=self.uplink_noise)

    def _aged(self, factors: lq.Factors, ageing: Ageing, roster: Roster) -> lq.Factors:
        """The Kalman filter also shrinks its estimate, which scales the rows of `l`."""
        kept = jnp.broadcast_to(1 - jnp.asarray(ageing.decay), roster.order.shape)
        return factors.scaled(kept[roster.order])

    def _admit(
        self, label: str, known: Knowing, prior: Prior, roster: Roster, change: Change
    ) -> Knowing:
        tracker = self.schemes[label]
        if self._role(label) == "none":
            return known._replace(state=tracker.init(prior))
        if self.script.most_coming:
            new = roster.seated(change.came_at, change.coming)
            known = known._replace(state=tracker.admit(known.state, prior, new))
        if known.factors is None:
            return known
        rows = self._rows(known.state.h, roster)
        return Knowing(known.state, *self.script.follow(known.factors, change, rows, 1))

    def _learn(self, label: str, known: Knowing, got: Reception, roster: Roster) -> Knowing:
        if self._role(label) in ("none", "perfect"):
            return known
        tracker, factors = self.schemes[label], known.factors
        state = self.uplink.learn(tracker, known.state, got, self.fading)[0]
        if factors is None:
            return known._replace(state=state)
        if isinstance(tracker, Kalman):
            factors = self._aged(factors, self.fading.ageing, roster)
        gain = (state.gain * jnp.asarray(self.fading.amplitude))[roster.order]
        factors, status = lq.update(factors, gain.join(), state.innovation.join())
        return Knowing(state, factors, known.in_step & (status == lq.Status.DONE))

    def _settle(
        self, label: str, known: Knowing, h: Planar, roster: Roster
    ) -> tuple[lq.Factors, dict[str, Sample]]:
        """The factors for this frame's downlink, and how good they are."""
        estimate = h if self._role(label) == "perfect" else known.state.h
        taken = roster.seated(0, roster.users)
        squared = (h - estimate).power().mean(1).sum(where=taken)
        sane = squared < tracking.RUNAWAY * (1 + self.uplink_noise)
        estimate = select(sane, estimate, estimate.map(jnp.zeros_like))
        factors, refreshed, error = (
            self._factorize(estimate, roster),
            jnp.array(True),
            jnp.zeros(()),
        )
        if known.factors is not None:
            refreshed = ~(known.in_step & known.factors.independent & sane)
            factors = select(refreshed, factors, known.factors)
            (l, q), rows = factors.parts, self._rows(estimate, roster)
            error = (norm(rows - l @ q) * reciprocal(norm(rows)))[0, 0]
        return factors, {
            "mse": Sample(jnp.where(sane, squared, tracking.RUNAWAY), roster.users),
            "factor_error": Sample(error),
            "refreshed": Sample(refreshed),
            "diverged": Sample(~sane | (jnp.sum(self.loads[label], where=taken) >= 1)),
        }

    def _downlink(
        self,
        key: Array,
        channel: Any,
        roster: Roster,
        precoders: dict[str, Precoder],
        v: dict[str, Planar],
    ) -> tuple[Any, dict[str, Planar]]:
        """The channel afterwards, and each scheme's distortion."""
        if self.pause is None:
            h = self._rows(self.fading.unit(channel), roster)
            return channel, {
                label: scoring.distortion(p, h, v[label]) for label, p in precoders.items()
            }
        sent = {label: (split(p.feedforward) @ v[label]).T for label, p in precoders.items()}

        def symbol(channel: Any, n: Array) -> tuple[Any, dict[str, Planar]]:
            channel = self.fading.step(random.fold_in(key, n), channel)
            h = self.fading.scaled(self.fading.unit(channel))
            return channel, {label: h @ x[n] for label, x in sent.items()}

        channel, received = long_scan(symbol, channel, self.signalling.symbols)
        return channel, {
            label: split(p.receive(roster.arranged(received[label].T).join())) - p.target @ v[label]
            for label, p in precoders.items()
        }

    def _frame(self, key: Array, noise: Array, carry: tuple, frame: Array) -> tuple[tuple, Samples]:
        channel, roster, knowing = carry
        traffic_key, new_key, pilot_key, up_key, block_key, down_key = random.streams(
            random.fold_in(key, frame), 6
        )
        roster, change = self.script.advance(traffic_key, roster, frame)
        if self.script.most_coming:
            new = roster.seated(change.came_at, change.coming)
            channel = renewed(new, self.fading.init(new_key, None), channel)
        prior = self._pilots(pilot_key, channel)
        knowing = {
            label: self._admit(label, known, prior, roster, change)
            for label, known in knowing.items()
        }
        amplitude = jnp.asarray(self.fading.amplitude) * roster.seated(0, roster.users)

        def step(carry: tuple, n: Array) -> tuple[tuple, None]:
            ageing_key, data_key = random.streams(random.fold_in(up_key, n), 2)
            channel = self.fading.step(ageing_key, carry[0])
            got = self.uplink.send(
                data_key, self.fading.unit(channel), amplitude, jnp.asarray(self.uplink_noise)
            )
            return (
                channel,
                {label: self._learn(label, k, got, roster) for label, k in carry[1].items()},
            ), None

        (channel, knowing), _ = long_scan(step, (channel, knowing), self.steps)
        block = self.signalling.block(block_key, len(roster.order))
        precoders, samples = {}, {SHARED: {"users": Sample(roster.users)}}
        for label, known in knowing.items():
            factors, samples[label] = self._settle(label, known, self.fading.unit(channel), roster)
            precoders[label] = self.precoder.from_factors(factors, block.constellation)
            knowing[label] = self._pause(label, known, factors, roster)
        v = {label: split(precoder.encode(block.symbols)) for label, precoder in precoders.items()}
        channel, distorted = self._downlink(down_key, channel, roster, precoders, v)
        for label, precoder in precoders.items():
            score = scoring.score(precoder, block, v[label], distorted[label], noise)
            samples[label] |= score.samples(block, jnp.arange(len(roster.order)) < roster.users)
        return (channel, roster, knowing), samples

    def _pause(self, label: str, known: Knowing, factors: lq.Factors, roster: Roster) -> Knowing:
        """What a scheme takes through the downlink into the next frame."""
        tracker, state = self.schemes[label], known.state
        if isinstance(tracker, Kalman) and self.pause is not None:
            state, factors = (
                tracker.predict(state, self.pause),
                self._aged(factors, self.pause, roster),
            )
        return Knowing(state, known.factors and factors, jnp.array(True))

    def __call__(self, key: Array, draw: Array | None) -> Samples:
        channel_key, frames_key = random.streams(key, 2)
        channel = self.fading.init(channel_key, None)
        roster = Roster.first(self.users, self.fading.model.users)
        # The first frame's pilots, so that trackers and pilot-only start from the same estimate.
        prior = self._pilots(random.streams(random.fold_in(frames_key, 0), 6)[2], channel)
        factors = self._factorize(split(prior.estimate), roster)
        knowing = {
            label: Knowing(
                tracker.init(prior),
                factors if self._role(label) == "updated" else None,
                jnp.array(True),
            )
            for label, tracker in self.schemes.items()
        }

        def at_level(noise: Array) -> Samples:
            def frame(carry: tuple, index: Array) -> tuple[tuple, Samples]:
                return self._frame(frames_key, noise, carry, index)

            samples = long_scan(frame, (channel, roster, knowing), len(jnp.asarray(self.window)))[1]
            for label in self.schemes:
                own = samples[label]
                own["diverged"] = Sample(own["diverged"].total.any())
                own |= timeline.means({name: own[name] for name in _WINDOWED}, self.window)
            return samples

        return jax.vmap(at_level)(jnp.asarray(self.noise))


def plan(point: Cell, context: Context) -> Plan:
    size = point.channel.size
    seats = point.traffic.seats(size, point.frames)
    channel = source(point, context, users=seats)
    noise = channel.noise(point, size.users)
    uplink_noise = 10 ** (-point.uplink_snr_db / 10)
    pilot_noise = uplink_noise if point.pilot_snr_db is None else 10 ** (-point.pilot_snr_db / 10)
    rho = np.broadcast_to(channel.rho, seats)
    setting = theory.Setting(
        rho,
        channel.gains,
        uplink_noise,
        theory.pilot_error(rho, channel.gains / pilot_noise),
        uplink.kurtosis(point.uplink_modulation),
        size.antennas,
    )
    frames = np.arange(1, point.frames + 1)
    sending = Signalling(constellations.get(point.uplink_modulation), 1, integrated=False)
    trial = CellTrial(
        schemes={
            label: uplink.tracker(label, scheme, context) for label, scheme in point.schemes.items()
        },
        noise=noise,
        fading=channel.fading,
        uplink=Uplink(sending, point.detector, point.decisions == "known"),
        signalling=scoring.signalling(point, point.symbols),
        precoder=Thp("centralized" if point.precoder == "cthp" else "decentralized", point.power),
        script=Script.of(point.traffic, point.frames, seats),
        users=size.users,
        uplink_noise=uplink_noise,
        pilot_noise=pilot_noise,
        pause=channel.fading.ageing.over(point.symbols) if point.downlink_ageing else None,
        window=timeline.window_mask(frames, point.window or timeline.last_part(1, point.frames)),
        loads=uplink.loads(point.schemes, setting),
        roles=tuple((label, getattr(s, "factors", s.type)) for label, s in point.schemes.items()),
        steps=point.steps,
    )
    # Limits and rules are for the users at the start.
    first = {name: getattr(setting, name)[: size.users] for name in ("rho", "power", "pilot_error")}
    setting = replace(setting, **first)
    exact = {SHARED: uplink.step_limit(point.schemes, setting, len(noise))}
    tunables = uplink.tunables(point.schemes, setting)
    return Plan(METRICS, trial, point.seed, None, {"frame": frames}, exact, tunables)
