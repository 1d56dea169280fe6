"""Rules that the source as a whole must keep."""

import ast
import re
from collections import Counter

from helpers import ROOT

from krillfit.core import registry
from krillfit.models.scotia_sea import REGION_OF, SUBAREAS

PACKAGE = ROOT / "krillfit"
SOURCES = sorted([*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.html")])

MODELS = [*registry.MODELS, *registry.STUDIES, "butterworth", "kpfm2?"]
SPECIES = ["krill", r"fish(?!\. aquat| and fisheries)", "seals?", "penguins?", "whales?"]
SPECIES += ["ad[eé]lies?", "chinstraps?", "gentoos?", "crabeaters?", "albatross", "minke"]
AREAS = [*REGION_OF, *map(re.escape, SUBAREAS), "scotia"]
NAME = re.compile(rf"(?<![a-z])({'|'.join([*MODELS, *SPECIES, *AREAS])})(?![a-z])", re.IGNORECASE)
RELEASED_COLUMNS = re.compile(r"krill_(low|escapement|depleted)")


def without_help_texts(path):
    """Those are the texts of the commands and their options, and the public docstrings."""
    text = path.read_text(encoding="utf-8")
    if path.parent not in (PACKAGE, PACKAGE / "api"):
        return text
    tree = ast.parse(text)
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and " " in node.value:
            node.value = ""
    return ast.unparse(tree)


def test_general_code_names_no_shipped_model_species_or_area():
    assert NAME.findall("is_krill, h[seals] in APW or 48.1; but krillfit is fished") == [
        *("krill", "seals", "APW", "48.1")
    ]
    found = {}
    for path in SOURCES:
        if PACKAGE / "models" not in path.parents and path != PACKAGE / "core" / "registry.py":
            names = NAME.findall(RELEASED_COLUMNS.sub("", without_help_texts(path)))
            if names:
                found[str(path.relative_to(PACKAGE))] = set(names)
    assert not found


def test_no_two_classes_have_one_name():
    texts = (path.read_text(encoding="utf-8") for path in SOURCES)
    names = Counter(name for text in texts for name in re.findall(r"^class _?(\w+)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == []
