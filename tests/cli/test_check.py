"""`qlest check`, as a user guards their own decks with it."""

import re
from pathlib import Path
from xml.etree import ElementTree

from support import DECKS, GOLDEN, cli

RECORDED = Path("golden/decay.txt")


def test_record_pass_change_fail_and_record_again(deck):
    missing = cli("check")
    assert missing.exit_code == 1 and "--update" in missing.stdout
    assert cli("check", "--update").exit_code == cli("check").exit_code == 0
    assert RECORDED.read_text().startswith("# recorded:")
    deck.write_text(deck.read_text().replace("K: 1", "K: 1.001"))
    changed = cli("check")
    assert changed.exit_code == 1 and "decks/decay.yaml" in changed.stdout
    difference = (
        r"decay.txt:\d+: section 1, .*: recorded 3.678\S+, computed 3.675\S+, tolerance \S+ \(rounding\)"
    )
    assert re.search(difference, changed.stdout)
    updated = cli("check", "--update").stdout
    assert re.search(difference, updated) and "1 recorded" in updated and cli("check").exit_code == 0


def test_a_tolerance_of_the_users_survives_an_update(deck):
    cli("check", "--update")
    RECORDED.write_text(RECORDED.read_text().replace("rounding", "rel 1e-2"))
    deck.write_text(deck.read_text().replace("K: 1", "K: 2"))
    cli("check", "--update")
    assert "# tolerance: rel 1e-2" in RECORDED.read_text() and "1.353" in RECORDED.read_text()


def test_a_printed_value_is_counted_apart_and_never_updated(deck):
    Path("decks/de1.yaml").write_bytes((DECKS / "kjaer-1965/de1.yaml").read_bytes())
    golden, text = Path("golden/de1.txt"), (GOLDEN / "kjaer-1965/de1.txt").read_text(encoding="utf-8")
    golden.parent.mkdir()
    golden.write_text(text, encoding="utf-8")
    tally = cli("check", "--update").stdout
    assert re.search(r"\d+ printed values compared in 1 golden: \d+ match in every digit, \d+ skipped", tally)
    assert re.search(r"\d+ recorded values compared in 1 golden", tally)
    value = list(re.finditer(r"(?m)^[^#\n]* (\d)\.\d{6}", text))[-1]
    spoilt = f"{text[: value.start(1)]}{int(value[1]) + 1}{text[value.end(1) :]}"
    golden.write_text(spoilt, encoding="utf-8")
    result = cli("check", "--update")
    line = text.count("\n", 0, value.start(1)) + 1
    place = "section 6, INTEGRATION RESULTS, row x = 1.00000, column y1"
    assert result.exit_code == 1 and f"golden/de1.txt:{line}: {place}: printed " in result.stdout
    assert golden.read_text(encoding="utf-8") == spoilt


def test_each_deck_fails_alone_and_workers_change_nothing(deck):
    for name in "bad", "blows", "differs":
        Path(f"decks/{name}.yaml").write_text(deck.read_text())
    cli("check", "--update")
    Path("decks/blows.yaml").write_text(deck.read_text().replace("-K*y1", "9*y1^2"))
    Path("decks/differs.yaml").write_text(deck.read_text().replace("K: 1", "K: 2"))
    assert cli("check").exit_code == 3
    Path("decks/bad.yaml").write_text("program: de1\n'<&>': 1")
    alone, shared = cli("check"), cli("check", "--jobs", 2, "--junit", "junit.xml")
    assert alone.exit_code == shared.exit_code == 2 and alone.stdout == shared.stdout
    assert "4 decks: 1 passed, 3 failed" in alone.stdout
    suite = ElementTree.parse("junit.xml").find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "errors")] == ["4", "1", "2"]
    assert [[fault.tag for fault in case] for case in suite] == [["error"], ["error"], [], ["failure"]]


def test_a_failed_solve_is_not_recorded(deck):
    deck.write_text(deck.read_text().replace("-K*y1", "9*y1^2"))
    assert cli("check", "--update").exit_code == 3 and not RECORDED.exists()


def test_nothing_to_check_is_not_a_pass(deck):
    assert cli("check", "--junit", deck).exit_code == 2 and deck.read_text().startswith("program")
    deck.unlink()
    assert cli("check").exit_code == cli("check", "elsewhere").exit_code == 2


def test_a_golden_with_no_deck_is_reported(deck):
    cli("check", "--update")
    Path("golden/gone.txt").write_text(RECORDED.read_text())
    Path("golden/notes.txt").write_text("Ask before changing these.")
    checked = cli("check")
    assert checked.exit_code == 0 and "gone.txt guards nothing" in checked.stdout
    assert "1 golden with no deck" in checked.stdout and "no deck" not in cli("check", deck).stdout
