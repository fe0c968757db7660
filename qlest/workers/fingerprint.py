"""Telling one build of qlest from another, which its version number does not."""

from __future__ import annotations

import hashlib
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent


@cache
def code_fingerprint(package: Path = _PACKAGE) -> str:
    """A digest of the package's source, the same wherever it is installed and whatever its line ends."""
    sources = {path.relative_to(package).as_posix(): path for path in package.rglob("[!.]*.py")}
    digest = hashlib.sha256()
    for name in sorted(sources):
        code = sources[name].read_bytes().replace(b"\r\n", b"\n")
        digest.update(b"\0".join((name.encode(), code, b"")))
    return digest.hexdigest()[:16]
