"""report.html: one self-contained page, drawn from a result's tables and nothing else."""

import dataclasses

import jinja2

from krillfit.core.progress import Progress, no_progress
from krillfit.core.result import Result
from krillfit.reports import verdict
from krillfit.reports.blocks import Section, ShownTable
from krillfit.reports.canvas import Picture, embedded, house_style
from krillfit.reports.sections import comparison, inputs, projection, reference_set, run

_LEADING_CONCERNS = 3  # so that the first figure starts on the first screen
_KINDS = {"reference-set": reference_set, "projection": projection, "comparison": comparison}


def sections(result: Result) -> list[Section]:
    """It must be called in the house style."""
    found = []
    for section in (
        *_KINDS.get(result.record["kind"], run).sections(result),
        *inputs.sections(result),
    ):
        blocks = [b for b in section.blocks if not isinstance(b, ShownTable) or b.sheet.rows]
        found += [dataclasses.replace(section, blocks=blocks)] if blocks else []
    return found


def render(result: Result, progress: Progress = no_progress) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("krillfit.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    template = environment.get_template("report.html")
    with house_style():
        found = sections(result)
        pictures = [b for each in found for b in each.blocks if isinstance(b, Picture)]
        images = embedded(pictures, progress("Drawing the report", len(pictures)))
    return template.render(
        result=result,
        record=result.record,
        reading=verdict.reading(result),
        leading=_LEADING_CONCERNS,
        sections=found,
        images=images,
    )
