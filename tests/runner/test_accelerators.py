"""Every pipeline lowers for GPU and TPU. That is no proof that it runs there."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jthp
from jthp.blocks.context import Context
from jthp.runner.compiler import precision
from jthp.runner.executables import Layout, batch_function
from jthp.runner.program import Program, abstract, words
from jthp.study import Study
from jthp.tuner.descent import Descent
from jthp.tuner.parameters import resolve
from jthp_kernels import constellations
from jthp_kernels.precoders import thp
from tests.studies import SMALL, small

COORDINATED = {
    "thp": {"type": "coordinated-dthp"},
    "modes": {"type": "coordinated-zf", "update": "strongest"},
}
RING = {"model": "one-ring", "antennas": 8, "users": 4, "groups": 2}
CDL = {"model": "cdl", "array": [2, 2], "polarization": "dual", "users": 3, "rx_antennas": 2}
RIVALS = {
    "wmmse": {"type": "wmmse"},
    "bd": {"type": "bd", "allocation": "water-filling"},
    "vp": {"type": "vp", "select": 2},
}
REAL = {name: {"type": name} for name in ("squid", "per-antenna-zf")}
REAL["analog"] = {"type": "cthp", "analog": "phase-shifters", "transmitter": {}}
CASES = {
    **{kind: (kind, {}) for kind in SMALL},
    "ordered": (
        "link",
        {"schemes.thp.order": "vblast", "schemes.thp.regularization": 1, "noise": "integrated"},
    ),
    "coordinated": (
        "link",
        {"channel.rx_antennas": 2, "streams": 1, "schemes": COORDINATED, "capacity": True},
    ),
    "hybrid": ("link", {"channel": RING, "schemes.thp.type": "hybrid-thp"}),
    "coded": ("link", {"code.rate": 0.5, "achievable_rate": True}),
    "rivals": ("link", {"channel": CDL, "schemes": RIVALS, "distributions": True}),
    "hardware": (
        "link",
        {"transmitter": {"dac_bits": 1, "backoff_db": 3, "calibration_db": 1}, "schemes": REAL},
    ),
    "time chain": ("ofdm", {"chain": "time", "schemes.thp.type": "cthp"}),
}


def assert_fit(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    # Newer JAX exports a cumulative sum as a loop of its own, whose counter has 64 bits.
    text = re.sub(
        r"func\.func private @chlo\.scan\.impl.*?\n  \}",
        lambda loop: loop[0].replace("tensor<i64>", "tensor<i32>"),
        text,
        flags=re.S,
    )
    operands = "\n".join(re.findall(r" : (?:\(|tensor).*", re.sub(r"<\{.*?\}>", "", text)))
    assert "f32" in operands
    assert not re.search(r"[x<](f64|u?i64|complex<f64)", operands)
    assert "custom_call" not in text  # neither host callbacks nor LAPACK
    products = [
        line for line in text.splitlines() if "dot_general" in line and "stablehlo." in line
    ]
    assert all("HIGHEST" in line for line in products)
    return products


def test_large_products_go_to_the_matrix_unit_at_full_precision():
    assert assert_fit(lambda h: thp.design(h, constellations.get("qpsk")), jnp.ones((24, 32)))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "changes"), CASES.values(), ids=CASES)
def test_the_pipeline_lowers(kind, changes):
    signature = Program(Study(Context(small(kind, changes))).plans, "complex64").signature
    leaves = [abstract(*leaf) for leaf in signature.leaves]
    assert_fit(batch_function(signature, Layout(8, 1)), leaves, np.zeros(3, np.uint32), None)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cell-free", "multi-cell"])
def test_a_network_lowers(name):
    signature = Program(Study(Context(jthp.load(name))).plans, "complex64").signature
    leaves = [abstract(*leaf) for leaf in signature.leaves]
    assert_fit(batch_function(signature, Layout(2, 1)), leaves, np.zeros(3, np.uint32), None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "parameter"),
    [
        ("uplink-tracking", "rls.forgetting"),
        ("ofdm", "recursive.step_size"),
        ("cell", "lms.step_size"),
    ],
)
def test_the_tuner_s_step_lowers(kind, parameter):
    scenario = small(
        kind, noise="integrated", tune={"objective": "ber", "parameters": f"schemes.{parameter}"}
    )
    plan = Study(Context(scenario)).plans[0]
    descent = Descent(plan, resolve(scenario.tuned_keys, plan), scenario, scenario.tune)
    with precision("complex64", "gpu"):
        assert_fit(descent.step, descent.start(), words(0), None)
