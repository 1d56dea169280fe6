import json
import shutil
import subprocess
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import EXPECTED, LINE, ROOT, by_name, counts, curve_model, regression, warning_with
from pytest import approx

import krillfit
from krillfit.storage.exports import document

READ_BACK = {"csv": "set.csv", "json": "set.json", "netcdf": "set.nc", "admb": "set.par"}
HOSTILE = ["<script>", "=1+1", '"); q()', "back\\slash`", "Île 🐧", "a\nb"]
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")


@pytest.fixture(scope="module")
def smom():
    return krillfit.fit(
        "smom", set={"T[seals]": 3, "replicates": "pooled", "S[fish]": 0.7}, profile=False
    )


@pytest.fixture(scope="module")
def line():
    return krillfit.fit(LINE, observations=counts(series=HOSTILE), profile=False)


def in_r(code):
    Path("use.R").write_text(f"source('set.R')\n{code}\n")
    run = subprocess.run(["Rscript", "use.R"], capture_output=True, text=True, check=True)
    return run.stdout.split()


@pytest.mark.parametrize("format", READ_BACK)
def test_an_export_gives_the_likelihood_back_with_its_settings_and_bounds(write, smom, format):
    assert smom.estimates.on_bound.any()
    krillfit.export(smom, format, READ_BACK[format])
    again = krillfit.simulate("smom", params=READ_BACK[format])
    assert (
        again.nll == approx(smom.nll, abs=1e-9) and again.record["values"] == smom.record["values"]
    )
    assert not any(READ_BACK[format] in warning for warning in again.warnings)


@pytest.mark.parametrize("format", READ_BACK)
def test_other_inputs_get_a_warning_and_odd_names_survive(write, line, format):
    krillfit.export(line, format, READ_BACK[format])
    same = krillfit.simulate(LINE, observations=counts(series=HOSTILE), params=READ_BACK[format])
    assert same.nll == approx(line.nll, abs=1e-9) and same.warnings == []
    other = krillfit.simulate(LINE, observations=counts(sigma=0.3), params=READ_BACK[format])
    assert warning_with(other, "other inputs", "observations-1.csv")


def test_a_fit_takes_only_starts_and_says_so(write, smom):
    krillfit.export(smom, "json", "set.json")
    result = krillfit.fit("smom", params="set.json", profile=False, starts=1)
    assert result.nll == approx(9.350414, abs=1e-5)
    assert warning_with(result, "other settings", "T[seals] = 3") and warning_with(
        result, "only starts", "S[fish]"
    )


def test_json_keeps_to_the_published_schema(write, smom_folder, command):
    assert command("export", smom_folder, "--format", "json", "--out", "set.json")[0] == 0
    published = json.loads((ROOT / "docs" / "export.schema.json").read_text())
    content = json.loads(Path("set.json").read_text(), parse_constant=pytest.fail)
    assert published == document.schema()
    jsonschema.validate(content, published)
    values = {entry["name"]: entry for entry in content["sets"][0]["values"]}
    assert values["Kstar[seals,SGW]"]["value"] == "Inf" and values["K[APPA]"]["unit"] == "tonnes"
    assert (values["h[seals]"]["upper_bound"], values["S[seals]"]["role"]) == (0.99, "fixed")
    assert (
        command("export", smom_folder, "--format", "csv", "--out", smom_folder / "estimates.csv")[0]
        == 2
    )


def test_xarray_opens_the_netcdf(write, smom):
    krillfit.export(smom, "netcdf", "set.nc")
    with xarray.open_dataset("set.nc") as data:
        assert data.value.sel(set=1, name="h[seals]").item() == smom.record["values"]["h[seals]"]


@pytest.mark.parametrize("format", READ_BACK)
def test_every_member_with_its_weight_and_settings(write, format):
    grid = "factors.replicates = ['separate', 'pooled']\nweights.member = { 2 = 3 }"
    toml = write("grid.toml", f"model = '{LINE}'\n[reference_set]\n{grid}")
    observed = counts(statement="one")
    members = krillfit.reference_set(toml, observations=observed, profile=False)
    krillfit.export(members, format, READ_BACK[format])
    where = {"params": "set-2.par"} if format == "admb" else {"params": READ_BACK[format], "row": 2}
    assert krillfit.simulate(toml, observations=observed, **where).nll == approx(
        regression()[2] / 6
    )
    if format == "csv":
        assert list(pd.read_csv("set.csv").groupby("set").weight.first()) == [0.25, 0.75]
        with pytest.raises(krillfit.InputError, match="--row"):
            krillfit.simulate(toml, params="set.csv")


def test_hessian_draws_have_the_fits_covariance(write, line):
    krillfit.export(line, "admb", "out", draws=2000, hessian=True, model=LINE)
    draws = krillfit.read_admb("out/line.psv")
    coefficients, covariance, _ = regression()
    logged = np.column_stack([np.log(draws.N0), draws["r[east]"]])
    assert logged.mean(axis=0) == approx(coefficients, abs=0.005)
    assert np.cov(logged.T) == approx(covariance, rel=0.1)
    table = by_name(krillfit.read_admb("out/line.cor"))
    assert list(table.sd) == list(line.estimates.se)
    assert table.loc["N0", "r[east]"] == line.tables["correlations"].correlation.item()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 5}, "krillfit sample"),
        ({"hessian": True}, "--draws"),
    ],
)
def test_draws_that_would_mislead_are_refused(write, smom, options, message):
    with pytest.raises(krillfit.InputError, match=message):
        krillfit.export(smom, "csv", "set.csv", **options)
    assert list(Path().iterdir()) == []


def test_an_unconverged_fit_needs_a_flag(write):
    model, one = (
        write("model.py", curve_model("1 - p['a'] ** 2", "'a', 0, -2, 2")),
        counts([2000], [1.0], [1.0]),
    )
    saddle = krillfit.fit(model, observations=one, starts=1, profile=False)
    with pytest.raises(krillfit.InputError, match="--allow-unconverged"):
        krillfit.export(saddle, "csv", "set.csv")
    krillfit.export(saddle, "csv", "set.csv", allow_unconverged=True)
    assert warning_with(
        krillfit.simulate(model, observations=one, params="set.csv"), "did not converge"
    )


@needs_r
def test_r_returns_the_same_numbers(write, smom):
    krillfit.export(smom, "r", "set.R")
    numbers = in_r(
        "s <- krillfit$sets[[1]]; cat(sprintf('%.17g', c(s$nll, s$values$value, "
        "s$trajectories$value)))"
    )
    expected = [
        smom.nll,
        *smom.tables["parameters"].value,
        *smom.tables["derived"].estimate,
        *smom.trajectories.value,
    ]
    assert [float(text.replace("NA", "nan")) for text in numbers] == approx(
        expected, rel=1e-15, nan_ok=True
    )


@needs_r
def test_a_colleague_can_project_from_the_r_export(write):
    values = {"params": EXPECTED / "smom_params.csv"}
    krillfit.export(krillfit.simulate("smom", **values), "r", "set.R")
    code = """s <- krillfit$sets[[1]]; p <- setNames(s$values$value, s$values$name)
    w <- s$final_state[s$final_state$group == 'whales', ]; T <- s$settings[['T[whales]']]
    S <- p['S[whales]']; K <- p['Kstar[whales,all]']; N <- w$value[w$lag == 0]
    m <- p['q'] * p['P[whales]'] * p['Sjuv[whales]'] * S^(T - 1)
    for (lag in (T - 1):1) N <- S * N + w$young[w$lag == lag] * m * max(0, 1 - N / K)^p['c']
    cat(sprintf('%.17g', N))"""
    longer = krillfit.simulate(
        "smom", set={"final_year": 2011, "fish_catch_after": "zero"}, **values
    )
    assert float(in_r(code)[0]) == approx(
        longer.trajectories.query("group == 'whales'").value.iloc[-1], rel=1e-12
    )


@needs_r
def test_users_text_is_inert_in_r(write, line):
    krillfit.export(line, "r", "set.R", draws=2, hessian=True, model=LINE)
    codes = in_r(
        "cat(unlist(lapply(grep('^extra', krillfit$sets[[2]]$values$name, value = TRUE), "
        "utf8ToInt)))"
    )
    assert "".join(map(chr, map(int, codes))) == "".join(f"extra_sigma[{name}]" for name in HOSTILE)


def test_admbs_own_files():
    par, std, cor, psv = (
        krillfit.read_admb(EXPECTED / "admb" / f"smom1.{s}") for s in ("par", "std", "cor", "psv")
    )
    assert par.attrs["nll"] == approx(9.350416, abs=1e-6) and len(par) == 18 and len(std) == 34
    assert list(par.name) == list(psv.columns) == list(std.name[:18]) and len(psv) == 20
    assert list(par.value) == approx(list(std.value[:18]), rel=1e-4)
    assert list(by_name(std).loc["log_fish[12]"]) == [0.67887, 0.062182]
    assert by_name(cor).loc["h_seals", "ph2"] == by_name(cor).loc["ph2", "h_seals"] == 1
    assert psv.h_seals.between(0.01, 0.99).all()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.par", "# a:\n1,5", "line 2"),
        ("x.cor", "title\nindex\n1 a 1 1 1\n2 b 1 1 0.5", "line 4"),
        ("x.psv", b"\x02\0\0\0" + bytes(20), "not a whole"),
        ("x.json", '{"sets": []}', "not an export"),
        ("x.nc", b"CDF\x01 cut short", "not a NetCDF"),
    ],
)
def test_damaged_files(write, name, content, message):
    with pytest.raises(krillfit.InputError, match=message):
        path = write(name, content)
        krillfit.simulate(params=path) if name in ("x.json", "x.nc") else krillfit.read_admb(path)


def test_draws_from_the_hessian_hold_an_estimate_on_its_bound_and_say_so(write, smom_folder):
    with pytest.warns(UserWarning, match=r"holds h\[penguins\] and h\[whales\] on a bound"):
        krillfit.export(smom_folder, "json", "set.json", draws=5, hessian=True)
    content = json.loads(Path("set.json").read_bytes())
    draws = pd.DataFrame(
        {each["name"]: each["value"] for each in one["values"]} for one in content["sets"]
    )
    assert (draws["h[whales]"].nunique(), draws["h[seals]"].nunique()) == (1, 5)
    assert "on a bound" in content["warnings"][-1]


@needs_r
def test_r_has_the_draws_as_one_data_frame(write):
    fit = krillfit.fit(LINE, observations=counts(), profile=False)
    for format, name in (("r", "set.R"), ("csv", "set.csv")):
        krillfit.export(fit, format, name, draws=7, hessian=True, model=LINE)
    expected = pd.read_csv("set.csv").query("name == 'r[east]'").value
    printed = in_r('stopifnot(is.data.frame(krillfit$draws)); cat(krillfit$draws[["r[east]"]])')
    assert list(map(float, printed)) == approx(list(expected), rel=1e-6) and len(printed) == 7
