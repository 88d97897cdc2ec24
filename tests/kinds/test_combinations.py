"""Every precoder, tracker and channel in every kind; and kinds agree where the physics is one."""

import itertools

import numpy as np
import pytest

import jthp
from docs import combinations
from docs.combinations import KINDS, PARTS, has_part
from tests.reference import gaussian
from tests.studies import run, standard_error

pytestmark = pytest.mark.slow

CELLS = [
    (kind, part, name)
    for kind, (part, names) in itertools.product(KINDS, PARTS.items())
    for name in names
    if has_part(kind, part)
]
SCHEMES = {
    "thp": {"type": "cthp"},
    "rzf": {"type": "rzf"},
    "mmse-thp": {"type": "dthp", "regularization": 1},
}
LEAVE_INTERFERENCE = {
    **dict.fromkeys(["mf", "custom", combinations.SYMBOL_LEVEL], (10, 16)),
    **dict.fromkeys(["tpe", "recursive"], (17, 23)),
    **dict.fromkeys(["pgp-rzf", "hybrid-thp"], (22, 32)),
    "squid": (12, 26),
}
"""The range of the sum rate, for the precoders that do not null."""
_RESULTS = {}


def reason_to_refuse(kind, part, name):
    if name == "network" and kind != "link":
        return "channel.model"
    if name == "squid" and kind in ("ofdm", "downlink-tracking"):
        return "each symbol"
    if kind == "downlink-tracking" and part == "precoder":
        if name.endswith("thp") or name == "vp":
            return "a user's own gain cannot restore"
        return "must be linear here" if name == combinations.SYMBOL_LEVEL else None
    return "the true channel has none" if name == "perfect" and kind != "cell" else None


def assert_as_good_as_its_class(study, results):
    """At 25 dB, ZF gives the 4 users of 16 antennas 4 log2(1 + 316 · 12 / 4) = 39.6 bit.

    Estimation errors or a correlated channel cost a fifth of that. A precoder that leaves
    interference loses more, down to the matched filter's 4 log2(1 + 16 / 3) = 10.7 bit.
    """
    if "tracking" in study.kind or study.kind == "cell":  # the pilots' error is 0.01
        assert results["mse"].mean() < (0.06 if study.tracker == "rls" else 0.012)
    least, most = LEAVE_INTERFERENCE.get(study.precoder, (30, 41))
    if "sum_rate" in results:
        assert least < results["sum_rate"].mean() < most
        assert results["ber"].mean() <= (0 if least == 30 else 0.05)
    else:
        assert results["ber"].mean() < (0.15 if study.channel == "cdl" else 0.05)


def covering_study(kind, part, name):
    """One run serves a precoder, a tracker and a channel, since each takes seconds to compile."""
    place = PARTS[part].index(name)
    chosen = {}
    for other, names in PARTS.items():
        usable = place < len(names) and not reason_to_refuse(kind, other, names[place])
        chosen[other] = names[place] if usable else combinations.USUAL[other]
    together = combinations.Study(kind, **chosen)
    return combinations.study(kind, part, name) if together.refusal() else together


@pytest.mark.parametrize(("kind", "part", "name"), CELLS)
def test_each_cell_of_the_manual_s_table_runs_or_is_refused_with_its_reason(kind, part, name):
    if reason := reason_to_refuse(kind, part, name):
        scenario, own = combinations.study(kind, part, name).arguments()
        with pytest.raises(jthp.InputError, match=reason):
            jthp.run(scenario, **own)
        return
    study = covering_study(kind, part, name)
    if study not in _RESULTS:
        scenario, own = study.arguments()
        _RESULTS[study] = jthp.run(scenario, **own)
    results = _RESULTS[study]
    assert_as_good_as_its_class(study, results)
    assert results["outage"].max() == 0
    if "tx_power" in results:
        assert results["tx_power"].mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("kind", ["churn", "ofdm"])
def test_a_static_cell_and_a_flat_band_agree_with_the_link(kind):
    shared = {"schemes": SCHEMES, "modulation": "16qam", "stop": {"trials": 1500}, "snr_db": 12}
    shared["channel"] = {"model": "rayleigh", "antennas": 6, "users": 3, "csi_error": 0.02}
    own = {"traffic": {}, "slots": 1} if kind == "churn" else {"blocks": 1, "subcarriers": 4}
    link, other = run(**shared).squeeze(), run(kind, **shared, **own).squeeze()
    for name in ("ber", "ser", "sum_rate", "tx_power"):
        scatter = np.hypot(standard_error(link, name), standard_error(other, name))
        agrees = abs(link[name] - other[name]) < 4 * scatter
        assert agrees.drop_sel(scheme=["rzf"] if name == "tx_power" else []).all()
    for results in (link, other):  # a linear precoder's power does not scatter
        assert results["tx_power"].sel(scheme="rzf") == pytest.approx(1, abs=1e-6)


def test_on_the_same_stored_draws_they_give_the_same_rates(rng):
    h, base = gaussian(rng, 30, 3, 6), {"snr_db": [5, 20], "schemes": SCHEMES}
    link, churn, ofdm = (
        jthp.run(base | {"kind": kind}, channel=h)["sum_rate"].squeeze()
        for kind in ("link", "churn", "ofdm")
    )
    np.testing.assert_allclose([churn, ofdm], [link, link], rtol=1e-4)


def test_arrivals_take_a_file_s_further_users(rng):
    h = gaussian(rng, 25, 5, 8)
    base = {"snr_db": 10, "schemes": {"zf": {"type": "zf"}}}
    traffic = {"arrivals": 1, "departures": 1, "position": "first"}
    churn = {"kind": "churn", "slots": 2, "traffic": traffic}
    channel = {"model": "file", "normalize": "none"}
    results = jthp.run(base | churn | {"channel": channel | {"users": 3}}, channel=h)
    for slot, users in ((1, [3, 1, 2]), (2, [4, 1, 2])):
        link = jthp.run(base | {"channel": channel}, channel=h[:, users])
        np.testing.assert_allclose(results["sum_rate"].sel(slot=slot), link["sum_rate"], rtol=1e-5)
    with pytest.raises(jthp.InputError, match="only 1 more"):
        jthp.run(base | churn | {"channel": channel | {"users": 4}}, channel=h)
