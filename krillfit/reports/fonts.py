"""The fonts of the figures, and the letters that they lack."""

import functools

from matplotlib import font_manager

# Matplotlib's own font has Latin, Greek and Cyrillic. Of the others, those that are installed
# supply Chinese, Japanese and Korean.
_OWN = "DejaVu Sans"
_FALLBACKS = (
    *("Noto Sans CJK JP", "Source Han Sans", "WenQuanYi Micro Hei"),
    *("Yu Gothic", "Microsoft YaHei", "Malgun Gothic"),
    *("Hiragino Sans", "PingFang SC", "Arial Unicode MS"),
)


@functools.cache
def families() -> list[str]:
    installed = set(font_manager.get_font_names())
    return [_OWN, *(name for name in _FALLBACKS if name in installed)]


def can_draw(text: str) -> bool:
    return text.isascii() or all(map(_has_letter, set(text) - {"\n"}))


@functools.cache
def _has_letter(letter: str) -> bool:
    fonts = (font_manager.get_font(font_manager.findfont(name)) for name in families())
    return any(font.get_char_index(ord(letter)) for font in fonts)
