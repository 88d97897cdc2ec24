"""Own code is scored by what it sends. Nothing that it declares wins, or it is marked unfair."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pytest

import jthp
from jthp_kernels import constellations
from jthp_kernels.precoders import Precoder, Transmission, linear, thp
from tests.reference import gaussian
from tests.studies import small

QAM = constellations.get("16qam")
ZF = {"zf": {"type": "zf"}}
SQUARE = {"antennas": 4, "users": 4}


def assert_alike(results, first, second, names=("ber", "sum_rate", "tx_power"), rtol=1e-3):
    for name in names:
        one, other = (results[name].sel(scheme=label) for label in (first, second))
        np.testing.assert_allclose(one, other, rtol, equal_nan=False, err_msg=name)


class Folding(Precoder):
    def receive(self, y):
        return constellations.fold(super().receive(y), QAM.period)


def folding(h, noise_variance):
    return Folding(**vars(thp.design(h, QAM, "decentralized")))


@pytest.mark.slow
def test_data_in_the_gain_does_not_reach_the_receiver():
    def constant(h, noise_variance, symbols):
        x = jnp.ones((h.shape[1], symbols.shape[1]), complex)
        return Transmission(x, gain=(h @ x)[:, 0] / symbols[:, 0])

    def boosted(h, noise_variance, symbols):
        return (jnp.linalg.inv(h) @ symbols).at[:, 1:].set(0)

    scenario = small(channel=SQUARE, schemes=ZF, symbols=1, snr_db=25, stop={"trials": 3000})
    results = jthp.run(scenario, schemes={"constant": constant, "boosted": boosted})
    np.testing.assert_allclose(results["ber"][1:], 0.5, atol=0.015)
    assert (results["sum_rate"][1:] < 0.01 * results["sum_rate"][0]).all()


@pytest.mark.slow
def test_a_block_of_one_symbol_scores_as_a_long_one():
    scenario = small(channel=SQUARE, schemes=ZF, symbols=1, snr_db=0, stop={"trials": 3000})
    results = jthp.run(scenario, schemes={"signal": lambda h, _, s: jnp.linalg.inv(h) @ s})
    assert_alike(results, "signal", "zf", ("ber", "sum_rate"), rtol=0.01)


@pytest.mark.slow
def test_a_receiver_never_sees_the_symbols():
    def peeking(h, noise_variance, symbols):
        class Peeking(Precoder):
            def receive(self, y):
                return symbols if y.shape == symbols.shape else super().receive(y)

        return Peeking(**vars(linear.zf(h)))

    results = jthp.run(small(schemes=ZF, symbols=100), schemes={"peeking": peeking})
    np.testing.assert_allclose(results["ber"].sel(scheme="peeking"), 0.5, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "scheme"),
    [("link", {}), ("link", {"select": 2}), ("ofdm", {"share": 2}), ("churn", {})],
)
def test_an_own_receive_that_folds_as_the_decision_does_changes_nothing(kind, scheme):
    changes = {"modulation": "16qam", "channel.antennas": 4, "channel.users": 3}
    changes |= {"achievable_rate": True, "channel.csi_error": 0.01}
    changes |= {"traffic": {"arrivals": [0, 2, 0], "departures": 1}} if kind == "churn" else {}
    schemes = {"thp": {"type": "dthp"} | scheme, "own": {"type": "custom"} | scheme}
    results = jthp.run(small(kind, changes, schemes=schemes), schemes={"own": folding})
    names = ("sum_rate", "tx_power") + ("ber", "achievable_rate") * (kind != "ofdm")
    assert_alike(results, "own", "thp", names, rtol=2e-3)
    assert_alike(results, "own", "thp", ["ber"], rtol=0.1)
    assert not results["cooperating"].any()


@pytest.mark.slow
def test_noise_is_drawn_where_it_cannot_be_integrated_and_the_summary_says_so():
    own = {"receive": folding, "period": lambda h, _: replace(thp.design(h, QAM), period=2.0)}
    sampled, integrated = (
        jthp.run(small(schemes=ZF, noise=noise), schemes=own) for noise in ("sampled", "integrated")
    )
    np.testing.assert_allclose(integrated["ber"][1:], sampled["ber"][1:])
    assert "receive has its own `receive`, over which noise cannot" in integrated.attrs["notes"]
    assert "period has its own period" in integrated.attrs["notes"]
    assert "cannot be integrated" not in sampled.attrs["notes"]


@pytest.mark.slow
def test_users_who_pool_their_antennas_are_marked():
    def svd(h, noise_variance):
        u, values, vh = jnp.linalg.svd(h, full_matrices=False)
        return Precoder(vh.conj().T / 2, values / 2, combiner=u.conj().T)

    class Cancelling(Precoder):
        """The second user takes out the first one's decision, which has no slope."""

        def receive(self, y):
            own = super().receive(y)
            return own.at[1].add(-0.1 * QAM.modulate(QAM.decide(own[0])))

    own = {"svd": svd, "cancelling": lambda h, _: Cancelling(**vars(linear.zf(h)))}
    own["scaling"] = lambda h, _: replace(linear.zf(h), combiner=jnp.eye(4))
    results = jthp.run(small(channel=SQUARE, schemes=ZF, snr_db=10), schemes=own)
    for name in ("ber", "sum_rate"):
        marks = results[f"{name}_unfair"].values.ravel().tolist()
        assert marks == ["", "users cooperate", "users cooperate", ""]
    assert "svd: has a receiver that joins the antennas of different" in results.attrs["notes"]


def strongest_two(h, noise_variance):
    chosen = jnp.argsort(-jnp.linalg.norm(h, axis=1))[:2]
    return jnp.zeros(h.T.shape, h.dtype).at[:, chosen].set(jnp.linalg.pinv(h[chosen]))


@pytest.mark.slow
def test_a_stream_is_served_if_and_only_if_its_column_is_not_zero(rng):
    h = gaussian(rng, 50, 4, 4)
    own = {"two": strongest_two}
    own["idle"] = lambda h, _: replace(linear.zf(h), powered=jnp.arange(4) == 0)
    scenario = {"snr_db": 10, "schemes": ZF, "channel": {"normalize": "none"}}
    results = jthp.run(scenario, channel=h, schemes=own).squeeze()
    assert_alike(results, "idle", "zf")
    assert results["active_streams"].values.tolist() == [4, 2, 4]
    assert results["ber_unfair"].values.tolist() == ["", "leaves out streams", ""]
    assert not results["outage"].any()
    assert "complex128" not in results.attrs["notes"]
    chosen = np.take_along_axis(h, np.argsort(-np.linalg.norm(h, axis=2))[:, :2, None], 1)
    expected = 2 * np.log2(1 + 10 / (abs(np.linalg.pinv(chosen)) ** 2).sum((1, 2))).mean()
    assert results["sum_rate"].sel(scheme="two") == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ofdm", "churn", "cell", "downlink-tracking"])
def test_a_zero_column_is_no_outage_in_any_kind(kind):
    def without_first(h, noise_variance):
        return jnp.linalg.pinv(h).at[:, 0].set(0)

    has_trackers = kind in ("cell", "downlink-tracking")
    own = {"precoder": without_first} if has_trackers else {"schemes": {"it": without_first}}
    scheme = {"type": "none" if has_trackers else "custom"}
    results = jthp.run(small(kind, schemes={"it": scheme}), **own)
    assert not results["outage"].any()
    assert (results["active_streams"] == small(kind).channel.users - 1).all()
    assert (results["ber_unfair"] == "leaves out streams").all()


@pytest.mark.slow
def test_skipping_hard_draws_is_an_outage_that_no_precision_would_mend():
    def skipping(h, noise_variance):
        w = jnp.linalg.inv(h)
        return jnp.where(jnp.linalg.norm(w) > 3, jnp.nan, w)

    def declining(h, noise_variance):
        made = linear.zf(h)
        return replace(made, served=made.gain[0] > 1 / 3)

    scenario = small(channel=SQUARE, schemes={"it": {"type": "custom"}}, snr_db=40)
    results = jthp.run(scenario, schemes={"it": skipping, "declining": declining})
    assert (results["outage"] > 0.1).all()
    assert (results["ber"] >= results["outage"] / 2).all()
    assert "its result was not finite" in results.attrs["notes"]
    assert "complex128" not in results.attrs["notes"]


@pytest.mark.slow
def test_power_that_a_few_draws_overspend_is_marked_for_every_seed():
    scenario = small(channel=SQUARE, schemes=ZF, snr_db=12, sweep={"seed": list(range(12))})
    own = {"unscaled": lambda h, _: Precoder(jnp.linalg.inv(h), jnp.ones(4))}
    results = jthp.run(jthp.load(scenario, {"stop.trials": 1000}), schemes=own).squeeze()
    assert (results["tx_power_low"].sel(scheme="unscaled") < 1).any()
    assert results["ber_unfair"].values.tolist() == [[""] * 12, ["overspends"] * 12]


@pytest.mark.slow
def test_a_tracked_downlink_measures_the_power_too():
    def loud(h, noise_variance):
        made = linear.zf(h)
        return Precoder(2 * made.feedforward, 2 * made.gain)

    results = jthp.run(small("downlink-tracking", schemes={"it": {"type": "none"}}), precoder=loud)
    np.testing.assert_allclose(results["tx_power"], 4, rtol=1e-5)
    assert (results["mean_ber_unfair"] == "overspends").all()


@pytest.mark.parametrize(("period", "words"), [(None, "needs a period"), (-1.0, "positive number")])
def test_feedback_needs_a_positive_period(period, words):
    own = {"it": lambda h, _: Precoder(h.T, h[:, 0], feedback=h[:, :2], period=period)}
    with pytest.raises(jthp.InputError, match=words):
        jthp.run(small(), schemes=own)


@pytest.mark.slow
def test_gains_that_put_the_points_on_a_fine_grid_earn_no_rate():
    def declaring(h, noise_variance, symbols):
        x = jnp.linalg.pinv(h) @ symbols
        return Transmission(x, gain=jnp.array([10, 0.1]), period=0.1 / 2**0.5)

    scenario = small(schemes=ZF, modulation="qpsk", snr_db=[-5, 10], symbols=100)
    results = jthp.run(scenario, schemes={"declaring": declaring})
    assert_alike(results, "declaring", "zf", ["sum_rate"], rtol=0.05)


@pytest.mark.slow
def test_a_combiner_that_only_the_rate_uses_is_marked_too():
    class Deciding(Precoder):
        def receive(self, y):
            return QAM.modulate(QAM.decide(y / self.gain[:, None]))

    def svd(h, noise_variance):
        u, values, vh = jnp.linalg.svd(h, full_matrices=False)
        return Deciding(vh.conj().T / 2**0.5, values / 2**0.5, combiner=u.conj().T)

    results = jthp.run(small(schemes={"it": {"type": "custom"}}), schemes={"it": svd})
    assert (results["sum_rate_unfair"] == "users cooperate").all()


@pytest.mark.slow
def test_an_own_receive_gets_the_gain_of_the_block_that_was_sent():
    @dataclass(frozen=True)
    class Checked(Precoder):
        def __post_init__(self):
            assert self.gain.ndim == 1

        def receive(self, y):
            return super().receive(y)

    def by_block(kind):
        def scaled(h, noise_variance, symbols):
            w = jnp.linalg.pinv(h)
            level = 1 / jnp.linalg.norm(w @ symbols[:, :3])
            return kind(w * level, jnp.full(len(h), level))

        return scaled

    own = {"plain": by_block(Precoder), "own": by_block(Checked)}
    assert_alike(jthp.run(small(schemes=ZF), schemes=own), "own", "plain")


@pytest.mark.slow
def test_moving_power_from_draw_to_draw_is_marked():
    scenario = small(channel={"antennas": 8, "users": 4}, schemes=ZF, stop={"trials": 4000})
    own = {"unscaled": lambda h, _: Precoder(jnp.linalg.pinv(h), jnp.ones(4))}
    own["kernel"] = lambda h, _: thp.design(h, QAM)
    results = jthp.run(scenario, schemes=own)
    np.testing.assert_allclose(results["tx_power"], 1, atol=0.03)
    assert results["ber_unfair"][:, 0].values.tolist() == ["", "overspends", ""]
    assert "unscaled: keeps to the power budget on average" in results.attrs["notes"]


@pytest.mark.slow
def test_subcarriers_that_are_left_empty_are_no_outage_and_save_their_power(rng):
    h = gaussian(rng, 30, 8, 2, 4) * np.repeat([1e-3, 1], [2, 6])[:, None, None]
    scenario = {"kind": "ofdm", "snr_db": 10, "modulation": "qpsk"}
    scenario["channel"] = {"axes": ["draw", "subcarrier", "user", "antenna"]}
    own = {"it": lambda h, _: h.conj().T * (jnp.linalg.norm(h) > 0.1)}
    results = jthp.run(scenario, channel=h, schemes=own).squeeze()
    assert (results["outage"], results["unserved"]) == (0, 0.25)
    assert results["tx_power"].item() == pytest.approx(1, abs=0.1)
    assert results["ber_unfair"] == "leaves out streams"
