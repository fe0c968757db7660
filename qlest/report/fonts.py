"""Fonts for a plot's text, which may be in a script that matplotlib's own font lacks."""

from __future__ import annotations

from contextlib import suppress

from qlest.errors import notify, quoted

DEFAULT = "DejaVu Sans"


def families_for(text: str) -> list[str]:
    """The default font, then installed ones for the characters that it lacks. Tells of any that none has."""
    from matplotlib import get_cachedir
    from matplotlib.font_manager import findfont, fontManager, get_font

    lacking = {ord(c) for c in text if not c.isascii() and c.isprintable()}
    families = [DEFAULT]
    if lacking:
        lacking -= get_font(findfont(DEFAULT)).get_charmap().keys()
    regular = {
        font.name: font.fname for font in fontManager.ttflist if font.weight == 400 and font.style == "normal"
    }
    for family in sorted(regular, key=lambda name: ("Sans" not in name, name)):
        if not lacking or family.replace(" ", "").startswith("LastResort"):  # it has everything, as boxes
            continue
        with suppress(OSError, RuntimeError):  # a font that has gone, or cannot be read
            if covered := lacking & get_font(regular[family]).get_charmap().keys():
                families.append(family)
                lacking -= covered
    if lacking:
        shown = quoted("".join(dict.fromkeys(c for c in text if ord(c) in lacking)), 20)
        notify(
            f"no font that matplotlib knows has {shown}, so the plot shows boxes. Install one that has, such "
            f"as Noto Sans for that script, and delete the list of fonts in {get_cachedir()}."
        )
    return families
