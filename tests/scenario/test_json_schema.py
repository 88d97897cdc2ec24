"""The JSON Schema takes the scenarios that jthp takes, and catches the usual slips."""

import json
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

import jthp
from jthp import cli
from jthp.scenario import keys, shipped
from jthp.scenario.json_schema import json_schema

STORED = sorted((Path(__file__).parents[1] / "compatibility").glob("**/scenario.toml"))


@pytest.fixture(scope="module")
def validator():
    return Draft202012Validator(json_schema())


def changed(name, key, value):
    return keys.assign(tomllib.loads(shipped()[name].read_text("utf-8")), keys.parse(key), value)


def test_the_command_prints_a_valid_schema_with_descriptions_and_defaults(capsys):
    assert cli.exit_code(["schema"]) == 0
    schema = json.loads(capsys.readouterr().out)
    Draft202012Validator.check_schema(schema)
    link = schema["anyOf"][0]["properties"]
    assert link["symbols"]["description"].startswith("The symbols that each stream sends")
    assert [link["symbols"][word] for word in ("minimum", "default")] == [1, 100]


def test_shipped_and_stored_scenarios_pass_as_written_and_with_their_defaults(validator):
    assert STORED
    for path in [*shipped().values(), *STORED]:
        validator.validate(tomllib.loads(path.read_text("utf-8")))
    for name in shipped():
        validator.validate(tomllib.loads(jthp.load(name).to_toml()))


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("quickstart", "kind", None),
        ("quickstart", "channel.model", None),
        ("quickstart", "snr_db", 3),
        ("quickstart", "code", {"rate": "2/3"}),
        ("quickstart", "sweep", {"channel": {"users": {"start": 2, "stop": 4}}}),
        ("quickstart", "schemes.mine", {"type": "custom", "alpha": 2.0}),
        ("quickstart", "channel", {"model": "file", "path": "h.npy", "users": [0, {"stop": 3}]}),
        ("cell", "precoder", "rzf"),
        ("cell", "precoder", {"type": "rzf", "robust": True}),
    ],
)
def test_other_ways_to_write_a_setting_pass(validator, name, key, value):
    validator.validate(table := changed(name, key, value))
    jthp.load(table)


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("quickstart", "channel.antenas", 4),
        ("quickstart", "channel.users", 0),
        ("quickstart", "channel.users", "eight"),
        ("quickstart", "channel.paths", 3),
        ("quickstart", "slots", 3),
        ("quickstart", "modulation", "32qam"),
        ("quickstart", "schemes.ZF.type", "rls"),
        ("quickstart", "schemes.ZF.type", None),
        ("quickstart", "snr_db", {"start": 0, "end": 3}),
        ("cell", "precoder", "lms"),
    ],
)
def test_slips_fail_as_they_do_in_jthp(validator, name, key, value):
    table = changed(name, key, value)
    assert not validator.is_valid(table)
    with pytest.raises(jthp.InputError):
        jthp.load(table)
