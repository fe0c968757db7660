"""A class name means one thing."""

import re
from collections import Counter
from pathlib import Path

import qlest


def test_no_public_class_name_is_used_twice():
    sources = [path.read_text(encoding="utf-8") for path in Path(qlest.__file__).parent.rglob("*.py")]
    counts = Counter(
        name for source in sources for name in re.findall(r"^class ([A-Z]\w*)", source, re.MULTILINE)
    )
    assert len(counts) > 100
    assert [name for name, count in counts.items() if count > 1] == []
