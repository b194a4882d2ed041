"""Installed fonts for the characters that matplotlib's own lacks."""

from contextlib import suppress
from functools import cache
from typing import Any

_DEFAULT = "DejaVu Sans"


def use_fallback_fonts(figure: Any) -> set[str]:
    """Gives each text the fonts that it needs. Returns the characters that none has."""
    from matplotlib.text import Text

    lacking = set()
    for text in figure.findobj(Text):
        families = {character: _family_with(character) for character in text.get_text() if not character.isascii()}
        lacking |= {character for character, family in families.items() if family is None}
        if set(families.values()) - {_DEFAULT}:
            text.set_fontfamily([*dict.fromkeys([_DEFAULT, *filter(None, families.values())]), "sans-serif"])
    return lacking


@cache
def _family_with(character: str) -> str | None:
    from matplotlib import font_manager

    if font_manager.get_font(font_manager.findfont(_DEFAULT)).get_char_index(ord(character)):
        return _DEFAULT
    # matplotlib's own list is cached, and misses a font that was installed since.
    for path in sorted(font_manager.findSystemFonts(), key=lambda path: ("regular" not in path.lower(), path)):
        with suppress(OSError, RuntimeError, NotImplementedError):  # not every font file can be drawn with
            font = font_manager.get_font(path)
            if font.get_char_index(ord(character)) and not font.family_name.startswith("Last"):
                font_manager.fontManager.addfont(path)
                return str(font.family_name)
    return None
