"""A deck's text means what its author meant, or gets a message with its line."""

import codecs
from pathlib import Path

import numpy as np
import pytest

from qlest.deck import yaml_reader
from qlest.deck.kinds import Choice, Flag, Formula, Integer, Key, ListOf, MapOf, Number, Record, Text
from qlest.deck.overrides import parse_override
from qlest.deck.sections import MAX_SECTIONS, program_name, read_sections
from qlest.errors import DeckError

KEYS = (
    Key("height", Number(), "How high.", required=True),
    Key("steps", Integer(least=1), "How many.", default=10),
    Key("method", Choice("explicit", "implicit"), "Which way."),
    Key("transfer", Flag(), "Whether to."),
    Key("zones", ListOf(Number()), "Where."),
    Key("equations", ListOf(Formula()), "What."),
    Key("constants", MapOf(Text()), "Known numbers.", merge=True),
    Key("guess", MapOf(Text()), "Not merged."),
    Key("inlet", Record(Key("t", Number(), "Hot."), Key("z", Number(), "Rich.")), "Feed.", merge=True),
)


def document(text):
    return yaml_reader.from_bytes(text.encode() if isinstance(text, str) else text, "deck.yaml", Path())


def sections(text, *settings):
    return read_sections(document(text), KEYS, [parse_override(setting) for setting in settings])[1]


def values(text, *settings):
    return [section.values for section in sections(text, *settings)]


def refusal(text, *settings):
    with pytest.raises(DeckError) as caught:
        sections(text, *settings)
    assert caught.value.remedy and "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("written", "meant"),
    {"1e-6": 1e-6, "-.5": -0.5, "1.0D-6": 1e-6, "010": 10, "08": 8, "+5.": 5, "−2": -2, "1/4": 0.25}.items(),
)
def test_numbers_are_in_base_ten(written, meant):
    assert values(f"height: {written}")[0]["height"] == meant


@pytest.mark.parametrize(
    "written", ["0x10", "1_000", "1:30", "2024-01-02", "0,5", ".inf", "nan", "1e999", "1/0", "3 m", "yes"]
)
def test_what_only_yaml_would_call_a_number_is_refused(written):
    assert refusal(f"\nheight: {written}").startswith("deck.yaml:2: ")


def test_names_stay_names():
    found = values("height: 1\nconstants: {NO: 1, on: 2, N: 3, y: no, beta: 010, µ: 4}")[0]["constants"]
    assert dict(found) == {"NO": "1", "on": "2", "N": "3", "y": "no", "beta": "010", "μ": "4"}


def test_keys_and_choices_in_any_case_and_a_lone_item_as_a_list():
    found = values("Height: 1\nMETHOD: Implicit\ntransfer: Yes\nzones: 2")[0]
    assert [found[key] for key in ("method", "transfer", "zones", "steps")] == ["implicit", True, (2,), 10]


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("height: 1\nheigth: 2", 2, "unknown key `heigth`. Did you mean `height`?"),
        ("height: 1\ninlet:\n  t: 1\n  q: 2", 4, "unknown key `q` in `inlet`. Use one of: t, z."),
        ("height: 1\nmethod: implict", 2, "Did you mean `implicit`?"),
        ("steps: 3", 1, "`height` is missing. Add it. How high."),
        ("height: 1\nsteps: 2.5", 2, "a whole number"),
        ("height: 1\nsteps: 0", 2, "at least 1"),
        ("height: 1\nzones:\n - 1\n - x", 4, "`zones.2` must be a number"),
        ("height: 1\nsteps: 2\nheight: 2", 3, "repeated (first on line 1)"),
        ("height: 1\nHeight: 2", 2, "repeated"),
        ("height: 1\ninlet:\n\tt: 1", 3, "indented with a tab"),
        ("height: 1\nconstants: {f: max(a, b)}", 2, "YAML splits text at each comma"),
        ("height: 1\nequations: [u(x, 0) = 1]", 2, "double quotes"),
        ("height: 1\nconstants: {K: 0,5}", 2, "decimals with a point"),
        ("height: 1\nconstants: {K = 5}", 2, "`name: value`"),
        ("height: 1\nequations:\n - y': 2", 3, "write equations with `=`"),
        ("height: 1\ntitle: Run 3: hot", 2, "holds a colon"),
        ("height: 1\nzones: [1, 2\nsteps: 3", 2, "Close the bracket"),
        ("height: 1\nsteps:3\nzones: 1", 2, "space after the colon"),
        ("height: 1\ntitle: a\x07", 2, "invisible"),
        ("```yaml\nheight: 1\n```", 1, "Delete the ```"),
        ("height: 1\n---\nheight: 2", 2, "second YAML document"),
        ("height: !!python/name:math.pi ''", 1, "is not allowed"),
        ("height: 1\nzones: &a [*a]", 2, "no complete anchor"),
        ("- height", 1, "not a deck"),
        ("height: 1\nsections: []", 2, "a list of cases"),
        ("height: 1\nsections:\n - hot", 3, "must be a map"),
        ("expect: failure\nsections:\n - height: 1", 1, "not inherited"),
        ("sections:\n - height: 1\n - height: null", 3, "`height` is missing"),
    ],
)
def test_a_slip_is_named_with_its_line(text, line, words):
    message = refusal(text)
    assert message.startswith(f"deck.yaml:{line}: ") and words in message


@pytest.mark.parametrize(
    ("text", "asked", "words"),
    [
        ("progam: de1", None, "Did you mean `program`?"),
        ("program: de3", None, "one of de1, de2"),
        ("height: 1", None, "`program` is missing"),
        ("program: de2", "de1", "for `de2`, not `de1`"),
        ("program: de1\nformat: 2", None, "Install a newer qlest"),
    ],
)
def test_the_program_must_be_known(text, asked, words):
    with pytest.raises(DeckError) as caught:
        program_name(document(text), ["de1", "de2"], asked)
    assert words in str(caught.value)


TITLED = "# Kjær\ntitle: Kjær, 20 °C\nconstants:\n  K: 2\nheight: 1\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encode",
    [
        *(
            pytest.param(lambda text, codec=codec: text.encode(codec), id=codec)
            for codec in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.replace("  ", "\u00a0\u00a0").encode(),
        lambda text: text.encode().replace("°".encode(), b"\xb0"),
        lambda text: text.encode() + b"\x1a",
    ],
)
def test_encodings_and_line_ends(encode, ending):
    found = values(encode(TITLED.replace("\n", ending)))[0]
    assert (found["title"], found["constants"]["K"], found.place("height").line) == ("Kjær, 20 °C", "2", 5)


def test_a_guessed_code_page_is_noted_and_a_binary_file_refused(caplog):
    values(TITLED.encode("cp1252"))
    assert "deck.yaml:1: not UTF-8" in caplog.text
    assert "not a text file" in refusal(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)))
    assert "empty" in refusal("# nothing\n")


CASES = """\
title: Study
height: 1
constants: {K: 1, n: 2}
guess: {y: 1}
sections:
  - title: First
    expect: failure
    inlet: {t: 400, z: 3}
  - height: 2
    constants: {K: 5, m: 6}
    guess: {z: 2}
    inlet: {T: 410}
  - constants: {n: null}
    inlet: null
"""


def test_a_section_keeps_what_it_does_not_restate():
    found = values(CASES)
    assert [section["height"] for section in found] == [1, 2, 2]
    assert [dict(section["constants"]) for section in found] == [
        {"K": "1", "n": "2"},
        {"K": "5", "n": "2", "m": "6"},
        {"K": "5", "m": "6"},
    ]
    assert dict(found[1]["guess"]) == {"z": "2"}
    assert dict(found[1]["inlet"]) == {"t": 410, "z": 3} and found[2]["inlet"] is None
    assert found[2].place("height").line == 9


def test_title_and_expect_are_not_inherited():
    assert [section[:2] for section in sections(CASES)] == [("First", True), ("", False), ("", False)]


def test_anchors_and_merges():
    found = values("sections:\n - &a {height: 1, steps: 2}\n - {steps: 3, height: 3}\n - {<<: *a, steps: 4}")
    assert (found[2]["height"], found[2]["steps"]) == (1, 4)


def test_set_applies_to_every_section_or_from_one_on():
    assert [v["constants"]["K"] for v in values(CASES, "constants.K=9")] == ["9", "9", "9"]
    assert [v["steps"] for v in values(CASES, "sections.2.steps=3")] == [10, 3, 3]
    found = values("height: 1\nsteps: 3", "zones=[1, 2]", "zones.2=5", "steps=null", "inlet.t=7")[0]
    assert (found["zones"], found["steps"], found["inlet"]["t"]) == ((1, 5), 10, 7)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("constants.k=2", "--set constants.k: the deck has no `k`. Did you mean `K`?"),
        ("hieght=2", "Did you mean `height`?"),
        ("height=tall", "--set height: `height` must be a number"),
        ("height", "not KEY=VALUE"),
        ("height.x=1", "one value there"),
        ("sections.4.height=1", "has 3 sections"),
        ("sections.height=1", "by its number"),
        ("zones=[1", "not valid YAML"),
    ],
)
def test_a_setting_that_cannot_apply_is_refused(setting, words):
    assert words in refusal(CASES, setting)


def test_limits():
    with pytest.raises(DeckError, match="larger than the limit of 16 MB"):
        yaml_reader.from_file("/dev/zero")
    assert "nested deeper than the limit" in refusal("zones: " + "[" * 40 + "]" * 40)
    assert "nest" in refusal("zones: " + "[" * 100_000)
    doubling = "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(28))
    assert "aliases expanded" in refusal("a0: &a0 [1, 1]\n" + doubling)
    assert "limit of 10000 sections" in refusal("height: 1\nsections:\n" + "- {}\n" * (MAX_SECTIONS + 1))


def test_a_mapping_is_read_like_a_file():
    deck = {"height": np.float64(0.1), "zones": np.arange(1, 3), "transfer": True, "steps": None}
    found = read_sections(yaml_reader.from_mapping(deck), KEYS)[1][0].values
    assert [found[key] for key in deck] == [0.1, (1, 2), True, 10]
    deck["inlet"] = deck
    with pytest.raises(DeckError, match="nested deeper"):
        yaml_reader.from_mapping(deck)


def test_a_setting_without_its_group_is_pointed_to_it():
    with pytest.raises(DeckError, match=r"Did you mean `constants\.K`"):
        read_sections(document("height: 1\nconstants: {K: 1}"), KEYS, [parse_override("K=2")])
