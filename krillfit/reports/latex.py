"""Methods and tables as pieces of LaTeX, for the user's own document to input."""

import re
from collections.abc import Sequence

from pylatexenc.latexencode import unicode_to_latex

from krillfit.core.wording import printable
from krillfit.reports import page_width
from krillfit.reports.blocks import Paragraph, ShownTable
from krillfit.reports.page_width import LONGEST_WORD, Part

_CYRILLIC = re.compile(r"(\{\\(CYR|cyr)[A-Za-z]+\})+")
_LONG_WORD = re.compile(rf"(\S{{{LONGEST_WORD + 1},}})")
_PIECE = re.compile(r"[^_/,.\[-]{0,11}.")  # of a long word: up to a mark, or 12 letters
_PAGE, _PADDING = 78, 1.5  # digits of 8 points, in the text of the class `article`
_SMALL = r"\footnotesize\setlength{\tabcolsep}{3pt}\setlength{\LTcapwidth}{\linewidth}"


def methods(paragraphs: Sequence[Paragraph]) -> bytes:
    texts = [rf"\paragraph{{{each.heading}.}} {_breakable(each.text)}" for each in paragraphs]
    return _with_preamble("\n\n".join([r"\begin{sloppypar}", *texts, r"\end{sloppypar}"]) + "\n")


def table(shown: ShownTable, number: int) -> bytes:
    first, *others = page_width.parts(shown.sheet, _PAGE, _PADDING)
    caption = _breakable(f"{shown.title.rstrip('.')}. {shown.caption}".strip())
    lines = [
        "{" + _SMALL,
        *_longtable(first, rf"\caption{{{caption}}}\label{{tab:krillfit-{number}}}"),
    ]
    for part in others:
        lines += [r"\addtocounter{table}{-1}", *_longtable(part, r"\caption[]{Continued.}")]
    return _with_preamble("\n".join([*lines, "}\n"]))


def _longtable(part: Part, caption: str) -> list[str]:
    def row(cells: Sequence[str]) -> str:
        return " & ".join(map(_cell, cells, part.shares, part.wraps, part.sheet.numeric)) + r" \\"

    heading = [r"\toprule", row(part.sheet.headings), r"\midrule"]
    alignments = "".join("r" if is_number else "l" for is_number in part.sheet.numeric)
    return [
        rf"\begin{{longtable}}{{{alignments}}}",
        *(caption + r" \\", *heading, r"\endfirsthead"),
        *(*heading, r"\endhead", r"\bottomrule", r"\endfoot"),
        *map(row, part.sheet.rows),
        r"\end{longtable}",
    ]


def _cell(text: str, share: float, wraps: bool, is_number: bool) -> str:
    """Braces stop a leading [ or * from acting. A parbox needs no further package."""
    if not wraps:
        return f"{{{_escaped(text)}}}"
    side = r"\raggedleft" if is_number else r"\raggedright"
    width = rf"\dimexpr{share:.3f}\linewidth-6pt"
    return rf"\parbox[t]{{{width}}}{{{side}\strut{{{_breakable(text)}}}\strut}}"


def _breakable(text: str) -> str:
    pieces = _LONG_WORD.split(printable(text))  # every second one is a long word
    return "".join(
        r"\allowbreak{}".join(map(_escaped, _PIECE.findall(piece))) if i % 2 else _escaped(piece)
        for i, piece in enumerate(pieces)
    )


def _escaped(text: str) -> str:
    options = {"unknown_char_policy": "unihex", "unknown_char_warning": False}
    latex = str(unicode_to_latex(printable(text), **options))
    return _CYRILLIC.sub(r"{\\fontencoding{T2A}\\selectfont\g<0>}", latex)


def _with_preamble(latex: str) -> bytes:
    """With a comment that gives the lines which the user's own document needs."""
    encodings = "T2A,T1" if "{T2A}" in latex else "T1"
    needs = f"\\usepackage{{booktabs,longtable}} \\usepackage[{encodings}]{{fontenc}}"
    return f"% Put this in the document's preamble: {needs}\n{latex}".encode()
