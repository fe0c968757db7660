"""The examples of README.md and docs/ run, print what the page says, and link to what exists.

- A `yaml` block with a `program:` line is solved and must exit 0. If the next block is `text`, each of
  its lines other than `...` must be a line of that deck's report.
- A block whose first line is `# NAME.ext` is saved under that name.
- The `$ ` lines of a `console` block are run, and must exit 0. A `sh` block is not run.

The blocks of one page share a scratch folder and run in order.
"""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pytest
from support import ROOT, cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


class Block(NamedTuple):
    language: str
    text: str
    line: int


def blocks(markdown):
    return [
        Block(found[2], textwrap.dedent(found[3]), markdown.count("\n", 0, found.start()) + 1)
        for found in FENCE.finditer(markdown)
    ]


def example_faults(markdown):
    """Run a page's examples in the current folder, and describe each one that goes wrong."""
    found = blocks(markdown)
    for block, following in zip(found, [*found[1:], None], strict=False):
        if block.language in ("yaml", "csv") and (named := re.match(r"# ([\w./-]+\.\w+)\n", block.text)):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(block.text, encoding="utf-8")
        if block.language == "yaml" and re.search("^program:", block.text, re.MULTILINE):
            yield from deck_faults(block, following)
        elif block.language == "console":
            yield from command_faults(block)


def deck_faults(deck, following):
    result = cli("solve", "-", stdin=deck.text)
    if result.exit_code:
        yield f"line {deck.line}: exit {result.exit_code}: {result.stderr}"
    elif following and following.language == "text":
        report = {line.strip() for line in result.stdout.splitlines()} | {"", "..."}
        if absent := [line for line in following.text.splitlines() if line.strip() not in report]:
            yield f"line {following.line}: {absent} not in the report\n{result.stdout}"


def command_faults(block):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for command in re.findall(r"^\$ (.*)", block.text.replace("\\\n", " "), re.MULTILINE):
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", command],
            env=os.environ | {"PATH": path},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=300,
        )
        if done.returncode:
            yield f"line {block.line}: `{command}` gave exit {done.returncode}: {done.stdout}{done.stderr}"


def anchors(page):
    headings = re.findall("^#+ (.*)", FENCE.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub("`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    for link in re.findall(r"\]\((?![a-z]+:)([^)\s]+)", prose):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            yield link


@each_page
def test_examples_run_as_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if faults := list(example_faults(page.read_text(encoding="utf-8"))):
        pytest.fail("\n".join(f"{page.name}, {fault}" for fault in faults), pytrace=False)


@each_page
def test_relative_links_exist(page):
    assert list(broken_links(page)) == []


DECK = "```yaml\nprogram: de1\nzones: 1\ninitial: 0\ntolerances: 1\nderivatives: '2'\n```\n"


@pytest.mark.parametrize(
    ("markdown", "faults"),
    [
        (DECK + "```text\n...\n 1.00000       2.000000\n```\n", 0),
        (DECK + "```text\n 1.00000       3.000000\n```\n", 1),
        (DECK.replace("zones", "zone"), 1),
        (
            "```csv\n# a.csv\n1\n```\n```console\n$ test -f a.csv\n$ false | cat\n```\n```sh\n$ false\n```\n",
            1,
        ),
    ],
)
def test_a_wrong_example_is_noticed(markdown, faults, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(list(example_faults(markdown))) == faults


def test_a_broken_link_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `--set` option\n[a](page.md#the---set-option) [b](#gone) [c](gone.md) [d](https://x)"
    )
    assert list(broken_links(page)) == ["#gone", "gone.md"]


def test_every_deck_of_a_document_is_in_the_table_and_only_printed_ones_claim_print():
    text = (ROOT / "docs" / "reproduced.md").read_text(encoding="utf-8")
    rows = [line.split("|") for line in text.splitlines() if line.count("|") == 6]
    printed = {name for row in rows if "Print" in row[4] for name in re.findall(r"`([\w-]+)`", row[3])}
    listed = {name for row in rows for name in re.findall(r"`([\w-]+)`", row[3])}
    goldens = [path for path in (ROOT / "golden").glob("*/*.txt") if path.parent.name != "examples"]
    sourced = {path.stem for path in goldens if path.read_text(encoding="utf-8").startswith("# source:")}
    assert {path.stem.removesuffix("-replay") for path in goldens} <= listed
    assert printed - {"-replay"} <= sourced
