"""Own code sees a channel at the scale that was given, and may send at a scale of its own."""

import jax.numpy as jnp
import numpy as np
import pytest

import jthp
from jthp_kernels.precoders import Precoder, Transmission
from tests.reference import gaussian

pytestmark = pytest.mark.slow


def limited(h, noise_variance):
    """Zero forcing in which no antenna sends more than its even share."""
    w = jnp.linalg.pinv(h)
    return w / jnp.sqrt(len(w) * (abs(w) ** 2).sum(1).max())


def test_without_normalisation_unused_power_stays_unused_and_too_much_is_marked(rng):
    h = gaussian(rng, 50, 2, 8)
    h /= np.sqrt(np.mean(abs(h) ** 2))
    own = {"kept": limited, "signal": lambda h, n, s: limited(h, n) @ s}
    own["loud"] = lambda h, n: 3 * limited(h, n)
    schemes = {label: {"normalize": "none"} for label in own}
    got = jthp.run({"snr_db": 10, "schemes": schemes}, channel=h, schemes=own).sel(snr_db=10)
    peak = (abs(np.linalg.pinv(h)) ** 2).sum(2).max(1)
    expected = np.mean(2 * np.log2(1 + 10 / 8 / peak))
    np.testing.assert_allclose(got["sum_rate"][:2], expected, rtol=0.01)
    assert got["sum_rate_unfair"].values.tolist() == ["", "", "overspends"]
    assert "scaled to unit power" not in got.attrs["notes"]
    scaled = jthp.run({"snr_db": 10}, channel=h, schemes={"mine": limited})
    assert scaled["sum_rate"].item() > expected + 0.5
    assert 'normalize = "none"' in scaled.attrs["notes"]


def test_own_code_sees_the_given_units_and_its_gains_count_in_them(rng):
    class Dividing(Precoder):
        def receive(self, y):
            return y / self.gain[:, None]

    def spy(h, noise_variance, *, context):
        seen = {
            "power": (abs(h) ** 2).mean(),
            "noise": noise_variance,
            "gain": context.gains.mean(),
        }
        return jthp.Output(jnp.linalg.pinv(h), seen)

    def filters(kind):
        def design(h, noise_variance):
            w = jnp.linalg.pinv(h)
            size = 1 / jnp.linalg.norm(w)
            return kind(w * size, jnp.full(len(h), size))

        return design

    def signal(h, noise_variance, symbols):
        return Transmission(jnp.linalg.pinv(h) @ symbols, gain=jnp.ones(len(h)))

    h = 1e-5 * gaussian(rng, 20, 2, 4)
    own = {"spy": spy, "gain": filters(Precoder), "receive": filters(Dividing), "signal": signal}
    scenario = {"snr_db": 112, "channel": {"normalize": "none"}, "schemes": {"zf": {"type": "zf"}}}
    got = jthp.run(scenario, channel=h, schemes=own).sel(snr_db=112)
    power = np.mean(abs(h) ** 2)
    seen = [got[name].sel(scheme="spy").item() for name in ("power", "gain", "noise")]
    np.testing.assert_allclose(seen, [power, power, 10**-11.2], rtol=1e-5)
    assert got["ber"].sel(scheme="zf") > 0.005
    np.testing.assert_allclose(got["ber"], got["ber"].sel(scheme="zf").item(), rtol=0.05)


def test_a_scale_beyond_the_precision_is_divided_out_with_a_warning(rng):
    h = gaussian(rng, 10, 2, 4)
    rates = []
    for scale, snr_db in ((1, 10), (1e-14, 290)):
        scenario = {"snr_db": snr_db, "channel": {"normalize": "none"}}
        with pytest.warns(match="too extreme") if scale < 1 else np.errstate():
            rates.append(jthp.run(scenario, channel=scale * h, schemes={"a": limited})["sum_rate"])
    assert rates[0].item() == pytest.approx(rates[1].item(), rel=1e-4)
