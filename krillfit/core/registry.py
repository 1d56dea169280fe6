"""All that general code knows of the shipped models: their names, and where to find them.

The models are imported only when they are asked for.
"""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from krillfit.core.atlas import Atlas
    from krillfit.core.rules import Rule

# Each module has `build(inputs)`, as a user's model file has.
MODELS = {
    "smom": "krillfit.models.smom",
    "mori-butterworth": "krillfit.models.mori_butterworth",
    "foosa": "krillfit.models.foosa",
}
# Each module has `study(request, inputs)`, and is projected with no fit.
STUDIES = {
    "omp-1989": "krillfit.models.omp_1989",
    "predator-response": "krillfit.models.predator_response",
}
CITATIONS = {
    "smom": "SMOM (Plagányi and Butterworth)",
    "mori-butterworth": "that of Mori and Butterworth (2006)",
    "foosa": "Foosa (Watters et al. 2013)",
}
EXPORT_FORMATS = {"foosa": "Foosa"}  # the formats that one model writes, with that model's name

MAIN_FIT = "smom"
FILE_FIT = "foosa"  # the fit that runs a parameter file, when `project` is given one
USUAL_FISHED = "krill"
PROJECTION_HINT = "SMOM needs dynamic krill, as in smom-local."


def module(name: str) -> ModuleType:
    return importlib.import_module((MODELS | STUDIES)[name])


def catch_rules() -> dict[str, Rule]:
    """The rules that any model may be asked to follow. The first is the default."""
    rules = importlib.import_module("krillfit.core.rules")
    monitoring = importlib.import_module("krillfit.models.monitoring")
    return {"fixed": rules.fixed, "feedback": monitoring.feedback, "reassess": rules.reassess}


def atlas() -> Atlas:
    """Any model whose areas have the names in this atlas gets its maps and its subareas."""
    return importlib.import_module("krillfit.models.scotia_sea").ATLAS
