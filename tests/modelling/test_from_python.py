"""A Model straight from Python, with vector parameters, no bounds and no named area."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LINE, Z95, by_name, counts, curve_model, regression

import krillfit
from krillfit import InputError, Model, Parameter


def line(offset=0.0):
    return Model(
        dynamics=lambda p, _: {"seals": p["N0"] * jnp.exp(p["r"] * jnp.arange(11) + offset)},
        parameters=[Parameter("N0", 1, scale="log"), Parameter("r", 0)],
        populations=["seals"],
        years=range(2000, 2011),
    )


def test_a_model_with_no_file_or_bounds_is_fitted_stored_and_extended(tmp_path):
    (log_n, r), covariance, nll = regression()
    result = krillfit.fit(line(), observations=counts(), out=tmp_path)
    found = by_name(result.estimates)
    assert result.nll == pytest.approx(nll) and not result.warnings
    assert found.estimate.tolist() == pytest.approx([np.exp(log_n), r])
    assert found.upper["r"] == pytest.approx(r + Z95 * np.sqrt(covariance[1, 1]), rel=1e-5)
    assert set(result.trajectories.area) == {"east"}

    assert "profiles" in krillfit.profile(result, "seals[2005]", points=4).tables
    assert "jitter" in krillfit.diagnose(tmp_path, "jitter", jitters=2, model=line()).tables
    with pytest.raises(InputError, match="Give it again as model="):
        krillfit.profile(tmp_path)
    with pytest.raises(InputError, match="model has changed"):
        krillfit.profile(tmp_path, model=line(offset=0.1))
    with pytest.raises(InputError, match="give that Model again"):
        krillfit.fit(tmp_path / "inputs" / "fit.toml")


def test_only_a_model_with_one_area_needs_no_column_of_areas():
    rows = counts().drop(columns="area")
    assert krillfit.fit(line(), observations=rows, profile=False).nll == pytest.approx(
        regression()[2]
    )
    with pytest.raises(InputError, match="has no column 'area'"):
        krillfit.fit(LINE, observations=rows)


def test_keys_tie_and_fix_the_entries_of_a_vector():
    vector = Parameter("q", [1, 2, 3, 4], 0, 9, over="abcd", keys=[0, None, 1, 1])
    entries = [(p.name, p.start, p.free, p.tie) for p in vector.entries()]
    assert entries == [
        ("q[a]", 1, True, None),
        ("q[b]", 2, False, None),
        ("q[c]", 3, True, None),
        ("q[d]", 4, True, "q[c]"),
    ]
    with pytest.raises(InputError, match="4 labels, but 2 for keys"):
        Parameter("q", 1, over="abcd", keys=[0, 1]).entries()


@pytest.mark.parametrize("column", ["value", "shelf"])
def test_one_area_takes_its_catch_from_the_column_that_the_user_names(write, column):
    write("fish.csv", "Year,Landings_t,CPUE\n2000,15,2\n2001,25,3\n")
    source = curve_model("p['a']", "'a', 1, 0, 9").replace(
        "    return Model(",
        "    assert inputs.series('catch', ['shelf'], [2000, 2001], catches=True).sum() == 40\n"
        "    return Model(",
    )
    toml = f"model = '{write('model.py', source)}'\n[tables.catch]\nfile = 'fish.csv'\n"
    with pytest.raises(InputError, match=r"no column 'shelf'.*Landings_t.*columns = "):
        krillfit.simulate(write("fit.toml", toml))
    assert krillfit.simulate(write("fit.toml", f"{toml}columns.{column} = 'Landings_t'")).converged


def test_an_option_of_a_file_is_told_where_it_belongs(write):
    toml = write("fit.toml", "model = 'smom'\nobservations = ['a.csv']\ncolumns.value = 'N'")
    with pytest.raises(InputError, match="'columns' is an option of one file"):
        krillfit.fit(toml)
