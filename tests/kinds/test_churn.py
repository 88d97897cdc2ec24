import jax
import numpy as np
import pytest
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from jthp.blocks.context import Context
from jthp.runner.compiler import precision
from jthp.study import Study
from jthp.theory import operations
from tests.studies import run, small

UPDATED = {"type": "cthp", "factors": "updated"}


@pytest.mark.slow
def test_on_a_static_channel_updating_equals_recomputing():
    results = run(
        "churn",
        slots=8,
        channel={
            "model": "mmwave",
            "antennas": 12,
            "users": 2,
            "rx_antennas": 2,
            "csi_error": 0.01,
        },
        traffic={
            "arrivals": 2,
            "arrival_probability": 0.4,
            "departure_probability": 0.7,
            "capacity": 4,
        },
        schemes={
            "recomputed": {"type": "cthp"},
            "iterative": UPDATED,
            "direct": UPDATED | {"algorithm": "direct"},
            "zf": {"type": "zf"},
            "updated zf": UPDATED | {"type": "zf"},
        },
        dtype="complex128",
    )
    assert results["users"].std() > 0
    for label, anew in (
        ("iterative", "recomputed"),
        ("direct", "recomputed"),
        ("updated zf", "zf"),
    ):
        updated, recomputed = results.sel(scheme=label), results.sel(scheme=anew)
        assert not updated["refreshed"].any()
        np.testing.assert_array_equal(updated["ber"], recomputed["ber"])
        np.testing.assert_allclose(updated["sum_rate"], recomputed["sum_rate"], rtol=1e-8)


def products(jaxpr):
    """The multiplications in each matrix product and loop, outside the slow paths of `rarely`."""
    found = []
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            inner = equation.params["dimension_numbers"][0][0][0]
            found.append(equation.outvars[0].aval.size * equation.invars[0].aval.shape[inner])
        elif equation.primitive.name != "rarely":
            for body in core.jaxprs_in_params(equation.params):
                found += [equation.params.get("length", 1) * n for n in products(body)]
    return found


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["cthp", "zf"])
def test_an_updated_slot_has_no_product_of_cubic_cost(scheme):
    def per_slot(size):
        def count(slots):
            changes = {"channel": {"antennas": 2 * size, "users": size}, "symbols": 1}
            changes |= {"schemes": {"s": UPDATED | {"type": scheme}}, "slots": slots}
            scenario = small("churn", traffic={"arrivals": 1, "departures": 1}, **changes)
            trial = Study(Context(scenario)).plans[0].trial
            with precision("complex64"):
                closed = jax.make_jaxpr(lambda t: t(np.zeros(2, np.uint32), None))(trial)
            return sum(products(dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))[0]))

        return count(3) - count(2)

    assert 0 < per_slot(512) < 4.1 * per_slot(256)


@pytest.mark.slow
@pytest.mark.optimized
def test_fang_s_sum_rates_and_closed_form():
    cases = [(0, 1), (0.01, 1), (0.1, 0.99)]
    results = run(
        "churn",
        slots=1,
        symbols=100,
        theory=True,
        snr_db=[18.06, 28.06, 38.06],
        traffic={},
        channel={"antennas": 64, "users": 32, "ageing": "random-walk"},
        schemes={"thp": UPDATED | {"power": "nominal"}},
        sweep={"channel": [{"csi_error": error, "rho": rho} for error, rho in cases]},
        stop={"trials": 100},
    ).squeeze()
    measured = [[208.8, 314.7, 421.0], [186.0, 221.6, 227.5], [111.1, 116.1, 116.6]]
    closed = [[208.8, 314.7, 421.0], [186.9, 223.2, 229.1], [116.8, 121.5, 122.0]]
    np.testing.assert_allclose(results["sum_rate"], measured, rtol=0.015)
    np.testing.assert_allclose(results["sum_rate_theory"], closed, rtol=0.015)


@pytest.mark.slow
def test_refresh_policies_trade_operations_for_rate():
    schemes = {
        "never": UPDATED,
        "third": UPDATED | {"refresh_every": 3},
        "drift": UPDATED | {"refresh_drift": 0.24},
        "zf": {"type": "zf"},
    }
    traffic = {"arrivals": [1, 0, 0, 0, 0, 2], "departures": [0, 0, 0, 1, 0, 0], "position": 1}
    channel = {"antennas": 64, "users": 4, "rho": 0.99}
    results = run(
        "churn", slots=6, snr_db=25, schemes=schemes, traffic=traffic, channel=channel
    ).squeeze()
    assert list(results["users"]) == [5, 5, 5, 4, 4, 6]
    assert list(results["refreshed"].sel(scheme="third")) == [0, 0, 1, 0, 0, 1]
    assert list(results["refreshed"].sel(scheme="drift")[:4].round()) == [0, 0, 0, 1]
    first, gone = operations.iterative_arrival(64, 4, 1, 1), operations.departure(64, 5, 1, 1)
    assert list(results["operations"].sel(scheme="never")[:5]) == [first] * 3 + [first + gone] * 2
    assert results["operations"].sel(scheme="zf")[1] == 2 * 64 * 25
    assert (
        results["sum_rate"].sel(scheme="third")[2]
        > 1.2 * results["sum_rate"].sel(scheme="never")[2]
    )


@pytest.mark.slow
def test_an_empty_cell_has_no_data_and_no_nan():
    results = run("churn", slots=2, traffic={"departures": [3, 0], "arrivals": [0, 2]})
    assert list(results["ber_status"][0, 0]) == ["no-data", "ok"]
    assert results["sum_rate"][0, 0, 0] == 0
    assert results["tx_power"][0, 0, 1] == pytest.approx(1, abs=0.1)
