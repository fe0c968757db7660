"""An editor that has the schema accepts what qlest accepts, and marks the common slips."""

import json

import pytest
import yaml
from jsonschema import Draft7Validator
from support import DECKS, cli

from qlest.programs.registry import PROGRAMS, load


@pytest.fixture(scope="module")
def schema():
    return json.loads(cli("schema").stdout)


def test_it_is_a_schema_with_the_keys_of_every_program(schema):
    Draft7Validator.check_schema(schema)
    for name in PROGRAMS:
        described = {key: s["description"] for key, s in schema["definitions"][name]["properties"].items()}
        assert {key.name: key.help for key in load(name).keys}.items() <= described.items()


def test_every_shipped_deck_is_valid(schema):
    validator = Draft7Validator(schema)
    for path in sorted(DECKS.rglob("*.yaml")):
        faults = validator.iter_errors(yaml.safe_load(path.read_text(encoding="utf-8")))
        assert [f"{path.name} {fault.json_path}: {fault.message}" for fault in faults] == []


@pytest.mark.parametrize(
    "slip",
    [
        {"program": "de3"},
        {"heigth": 1},
        {"height": -1},
        {"height": "tall"},
        {"method": "sideways"},
        {"radial_steps": 2.5},
        {"sections": [{"inlet": {"q": 1}}]},
        {"sections": [{"program": "de2"}]},
    ],
)
def test_a_slip_is_marked(schema, slip):
    deck = {"program": "de2", "height": "1.0D0", "sections": [{"inlet": {"t": 400}, "tau": None}]}
    for validator in map(Draft7Validator, (schema, json.loads(cli("schema", "de2").stdout))):
        assert validator.is_valid(deck) and not validator.is_valid(deck | slip)
