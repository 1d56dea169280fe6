from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    LINE,
    LINE_COUNTS,
    LINE_SIGMAS,
    LINE_YEARS,
    by_name,
    counts,
    curve_model,
    regression,
)
from pytest import approx

import krillfit


def diagnosed(observations, checks, *, fixed=None, free=(), **options):
    fitted = krillfit.fit(LINE, observations=observations, set=fixed, free=free, profile=False)
    return krillfit.diagnose(fitted, checks, model=LINE, **options)


def test_mohns_rho_worked_by_hand():
    """With no growth the estimate is a geometric mean: of 100, 400 and 1600 it is 400, of the first
    two 200, and of the first 100. So rho = ((200 − 400)/400 + (100 − 400)/400)/2 = −0.625."""
    result = diagnosed(
        counts([2002, 2005, 2009], [100, 400, 1600], 0.5), "retrospective", fixed={"r[east]": 0}
    )
    rho = result.tables["mohns_rho"].set_index("area")
    assert (rho.rho["east"], rho.peels["east"], rho.peels["west"]) == (approx(-0.625), 2, 0)
    errors = result.tables["retrospective_forecasts"]
    assert list(errors.log_error) == approx(np.log([1600 / 200, 400 / 100, 1600 / 100]))


def test_a_peel_that_leaves_a_parameter_without_data_says_so():
    observed = pd.concat([counts(), counts([2010], [70.0], [0.1], area="west")])
    result = diagnosed(observed, "retrospective", free="west_size", peels=1)
    assert result.record["diagnostics"]["retrospective"] == [
        "With data to 2009, no data are left for west_size."
    ]
    estimates = by_name(result.tables["retrospective_estimates"]).estimate
    assert np.isnan(estimates["west_size"])
    assert estimates["r[east]"] == approx(
        regression(LINE_YEARS[:-1], LINE_COUNTS[:-1], LINE_SIGMAS[:-1])[0][1]
    )
    assert result.tables["retrospective_forecasts"].set_index(
        "area"
    ).log_error.isna().to_dict() == {"east": False, "west": True}


def test_leaving_out_a_component():
    table = diagnosed(counts(series=list("ababab")), "leave-out").tables["leave_out"]
    rates = table[table.name == "r[east]"].estimate
    assert list(rates) == approx(
        [regression(LINE_YEARS[i::2], LINE_COUNTS[i::2], LINE_SIGMAS[i::2])[0][1] for i in (1, 0)]
    )


def test_the_self_test_of_a_linear_model_is_unbiased_and_covers():
    table = by_name(
        diagnosed(counts(), "self-test", replicates=200, truth={"r[east]": 0.2}).tables["self_test"]
    )
    error = np.sqrt(regression()[1][1, 1])
    assert table.truth["r[east]"] == 0.2 and abs(table.mean_bias["r[east]"]) < 3 * error / np.sqrt(
        200
    )
    assert list(table.coverage) == approx([0.95, 0.95], abs=3 * np.sqrt(0.95 * 0.05 / 200))


def test_jitter_tells_of_a_better_fit(write):
    model = write("model.py", curve_model("2 + jnp.sin(p['a']) + p['a'] / 50", "'a', 4.7, -30, 30"))
    fitted = krillfit.fit(model, observations=counts([2000], [1.0], [1.0]), starts=1, profile=False)
    assert "not the best fit" in krillfit.diagnose(fitted, "jitter", model=model).warnings[0]


def test_the_command_extends_the_report(write, command):
    krillfit.fit(LINE, observations=counts(series=list("aaabbb")), out="out")
    status, output, _ = command("diagnose", "out", "--replicates", 3, "--model", LINE)
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert status == 0 and "20 of 20 jittered" in output and "errors are independent" in output
    assert all(
        f'<img alt="{title}' in page
        for title in ("Fits from jittered starts", "Retrospective", "Likelihood profiles")
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [({"checks": "jiter"}, "'jitter'"), ({"truth": {"N0": 0}}, "outside its bounds")],
)
def test_bad_requests(options, message):
    with pytest.raises(krillfit.InputError, match=message):
        diagnosed(counts(), **{"checks": ()} | options)
