"""Data flows one way: scenario, kind, blocks, kernels, runner, results, and the thin callers."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]
BASE = {"errors", "limits", "shuffling", "text_files"}
PLANS = {"runner.plan", "runner.progress"}
ALLOWED = {
    "errors": set(),
    "garbage": set(),
    "limits": set(),
    "shuffling": set(),
    "text_files": {"errors"},
    "scenario": BASE,
    "channel_files": BASE | {"scenario"},
    "theory": {"kernels"},
    "runner": BASE
    | {"scenario.study", "kernels.pytree", "kernels.random", "kernels.devices", "kernels.rare"},
    "blocks": BASE | PLANS | {"runner.stages", "scenario", "channel_files", "theory", "kernels"},
    "kinds": BASE | {"scenario", "blocks", "theory", "kernels", "runner.plan"},
    "pipelines": BASE | {"scenario", "channel_files", "blocks", "kernels", "runner.plan"},
    "results": BASE | {"scenario", "runner.plan", "runner.tally"},
    "resume": BASE | {"scenario", "runner", "results"},
    "study": BASE | {"scenario", "kinds", "blocks", "runner", "results", "resume"},
    "single_trial": BASE | {"scenario", "kinds", "blocks", "runner", "results", "pipelines"},
    "tuner": BASE | {"scenario", "kinds", "blocks", "runner", "results", "study", "pipelines"},
    "device_check": BASE | {"scenario", "blocks", "runner", "results", "study"},
    "kernels": set(),
}
CALLERS = {"api", "cli", "__main__", ""}


def name_of(dotted):
    return dotted.replace("jthp_kernels", "kernels").removeprefix("jthp").strip(".")


FILES = {
    name_of(".".join(path.relative_to(base).with_suffix("").parts).removesuffix(".__init__")): path
    for base, package in ((ROOT, "jthp"), (ROOT / "kernels", "jthp_kernels"))
    for path in (base / package).rglob("*.py")
}


def imports(module):
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jthp"):
            inner = (name_of(f"{node.module}.{alias.name}") for alias in node.names)
            found |= {name if name in FILES else name_of(node.module) for name in inner}
        elif isinstance(node, ast.Import):
            found |= {name_of(alias.name) for alias in node.names if alias.name.startswith("jthp")}
    return found


def test_each_layer_imports_only_those_below_it():
    for module in FILES:
        layer = module.split(".")[0]
        for imported in imports(module) if layer not in CALLERS else ():
            allowed = ALLOWED[layer] | {layer}
            assert any(f"{imported}.".startswith(f"{a}.") for a in allowed), (
                f"{module} imports {imported}"
            )


def test_there_are_no_import_cycles():
    order = list(
        graphlib.TopologicalSorter({module: imports(module) for module in FILES}).static_order()
    )
    assert set(order) == set(FILES)


def test_a_kind_knows_no_precoder():
    """So that adding one touches no file in `kinds/`."""
    own = ("scenario.precoders", "blocks.precoders.designs", "blocks.precoders.recursive")
    for module in (module for module in FILES if module.startswith("kinds.")):
        found = imports(module)
        assert not [name for name in found if name in own or name.startswith("kernels.precoders")]
