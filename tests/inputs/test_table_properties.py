"""How a table is laid out or saved changes no number, and a total never changes one in silence."""

import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import rdata
from hypothesis import given
from hypothesis import strategies as st

from krillfit import InputError, Inputs, Model
from krillfit.core.labels import Trajectories
from krillfit.inputs.config import ObservationSource, TableSource
from krillfit.inputs.files import Files
from krillfit.inputs.model_inputs import Usage
from krillfit.inputs.observations import reading

AREAS, YEARS = ["APW", "APE", "SOW"], [2001, 2002, 2003]
REGIONS = {"48.1": ["APW", "APE"]}
SYNONYMS = {"year": ["Season"], "area": ["SSMU", "Subarea"], "value": ["Estimate"]}
amounts = st.integers(1, 10**8).map(lambda number: number / 100)


def tables(**levels):
    """Some of the combinations of these levels, each with a value."""
    keys = st.tuples(*map(st.sampled_from, levels.values()))
    return st.dictionaries(keys, amounts, min_size=2, max_size=12).map(
        lambda rows: pd.DataFrame(list(rows), columns=list(levels)).assign(
            value=list(rows.values())
        )
    )


catch_tables = tables(year=YEARS, area=AREAS, half=["summer", "winter"], flag=["NOR", "KOR"])
observation_tables = tables(group=["seals"], year=YEARS, area=AREAS, kind=["index", "abundance"])


def saved(table, form):
    if form == "xlsx":
        table.to_excel(content := io.BytesIO(), index=False)
        return content.getvalue()
    if form == "Rds":
        texts = table.select_dtypes(exclude="number").columns
        with tempfile.TemporaryDirectory() as folder:
            frame = table.astype(dict.fromkeys(texts, object)).reset_index(drop=True)
            rdata.write_rds(path := Path(folder, "table.Rds"), frame)
            return path.read_bytes()
    return table.to_csv(index=False, sep=form, decimal="," if form == ";" else ".").encode()


def rearranged(table, draw, synonyms):
    """In another order, with other headings, in another format."""
    table = table.iloc[draw(st.permutations(range(len(table))))]
    table = table[draw(st.permutations(list(table.columns)))]
    headings = {name: draw(st.sampled_from([name, *own])) for name, own in synonyms.items()}
    return saved(
        table.rename(columns=headings), draw(st.sampled_from([",", ";", "\t", "xlsx", "Rds"]))
    )


def catches(content):
    settings = {"catch_before": "zero", "catch_after": "zero", "catch_split": "equal"}
    source, usage = TableSource(file="table", repeats="sum"), Usage()
    inputs = Inputs(settings, {"catch": source}, Files({"table": content}), usage)
    found = inputs.catches("catch", AREAS, YEARS, np.full((2, 3), 0.5), regions=REGIONS)
    return found.tonnes, usage.notes()


def observations(content, repeats="refuse"):
    model = Model(
        dynamics=None, parameters=[], populations={"seals": AREAS}, years=YEARS, regions=REGIONS
    )
    source = ObservationSource(file="table", repeats=repeats)
    table = reading.open_table(source, Files({"table": content}))
    frame, _, notes = reading.read_observations([source], [table], Trajectories(model), 0.2)
    return frame.drop(columns="row").sort_values(["year", "area", "kind"], ignore_index=True), notes


@given(catch_tables, st.data())
def test_catches_are_the_sums_of_their_rows_in_any_layout(table, data):
    expected = np.zeros((3, 2, 3))
    for row in table.itertuples():
        expected[row.year - 2001, int(row.half == "winter"), AREAS.index(row.area)] += row.value
    synonyms = SYNONYMS | {"value": ["Catch", "tonnes"], "half": ["Half year"]}
    np.testing.assert_array_equal(catches(rearranged(table, data.draw, synonyms))[0], expected)


@given(observation_tables, st.data())
def test_observations_are_the_same_in_any_layout(table, data):
    found, _ = observations(rearranged(table, data.draw, SYNONYMS))
    expected = table.sort_values(["year", "area", "kind"], ignore_index=True)
    pd.testing.assert_frame_equal(found[table.columns], expected, check_dtype=False)


def with_total(table, draw, labels):
    """With a row that is the total over one column, for the other columns of some row."""
    column = draw(st.sampled_from(list(labels)))
    label = draw(st.sampled_from(labels[column]))
    row = table.iloc[draw(st.integers(0, len(table) - 1))]
    others = table.columns.drop([column, "value"])
    parts = table[(table[others] == row[others]).all(axis=1)]
    if label in REGIONS:
        parts = parts[parts.area.isin(REGIONS[label])]
    total = {**row, column: label, "value": round(parts.value.sum(), 2)}
    return pd.concat([table, pd.DataFrame([total])]) if len(parts) else table


def is_told(notes, row):
    return any(f"{row})" in note and ("total" in note) for note in notes)


@given(catch_tables, st.data())
def test_a_total_never_changes_a_catch(table, data):
    labels = {"area": ["Total", "48.1"], "half": ["Total", "year"], "flag": ["Total", "All"]}
    longer = with_total(table, data.draw, labels | {"year": ["Total"]})
    try:
        found, notes = catches(saved(longer, ","))
    except InputError as refusal:
        assert f"row {len(longer) + 1}" in str(refusal)
        return
    np.testing.assert_array_equal(found, catches(saved(table, ","))[0])
    assert len(longer) == len(table) or is_told(notes, len(longer) + 1)


@given(observation_tables, st.data())
def test_a_total_among_observations_is_never_silent(table, data):
    longer = with_total(table, data.draw, {"area": ["Total", "all", "48.1"], "group": ["Total"]})
    _, notes = observations(saved(longer, ","))
    assert len(longer) == len(table) or is_told(notes, len(longer) + 1)
