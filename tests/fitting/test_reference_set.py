import numpy as np
import pandas as pd
import pytest
from helpers import LINE, Z95, by_name, counts, regression, warning_with
from pytest import approx

import krillfit


def test_the_twelve_members(write, command):
    status, output, _ = command("reference-set", "--starts", 2)
    result, members = krillfit.load("results/smom"), pd.read_csv("results/smom/members.csv")
    assert status == 0 and "12 of 12 members converged" in output
    assert list(members.flag.notna()) == list(members["S[fish]"] == 0.6)
    assert list(members.weight) == [0] * 4 + [1 / 8] * 8
    likelihood = np.exp(-members.nll)
    assert likelihood[members.weight == 0].sum() / likelihood.sum() == approx(0.98, abs=0.005)
    assert result.tables["member_estimates"][["lower", "upper"]].notna().to_numpy().sum() == 432

    member = members.iloc[6]
    alone = krillfit.fit(
        "smom", set=member.filter(regex=r"^(S|Sjuv)\[|h\[fish").to_dict(), profile=False
    )
    assert member.nll == approx(alone.nll)
    assert list(member[alone.estimates.name]) == approx(list(alone.estimates.estimate), rel=1e-5)
    again = krillfit.simulate("smom", params="results/smom", row=7)
    assert again.nll == approx(member.nll)


@pytest.fixture
def grid(write):
    def fit_grid(text, **options):
        toml = write("grid.toml", f"model = '{LINE}'\n[reference_set]\n{text}")
        return krillfit.reference_set(toml, observations=counts(), **options)

    return fit_grid


def test_members_weights_and_envelope(grid):
    result = grid(
        "factors.west_size = [10, 20, 60]\nweights.west_size = { 10 = 1, 20 = 3, 60 = 0 }"
    )
    assert list(result.tables["members"].weight) == [0.25, 0.75, 0]
    west = result.tables["envelope"].query("area == 'west'").iloc[0]
    assert (west.lower, west.value, west.upper) == approx((10, 17.5, 20))
    (_, rate), covariance, _ = regression()
    limits = by_name(result.tables["member_estimates"]).loc["r[east]"]
    assert list(limits.upper) == approx([rate + Z95 * np.sqrt(covariance[1, 1])] * 3, rel=1e-5)


def test_a_failed_or_unconverged_member_does_not_stop_the_rest(grid):
    levels = (
        "good = {}, invalid = { sigma = -1 }, overflow = { 'r[east]' = 900 }, other = { N0 = 90 }"
    )
    result = grid(f"factors.case = {{ {levels} }}", out="out")
    members = krillfit.load("out").tables["members"]
    assert list(members.flag) == ["", "failed", "unconverged", ""]
    assert list(members.weight) == [0.5, 0, 0, 0.5] and not result.converged
    assert warning_with(result, "member 2", "sigma") and warning_with(
        result, "member 3", "Not converged"
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("factors.west_sise = [1, 2]", "nearest valid name is 'west_size'"),
        ("factors.N0 = [1, 2]\nweights.N0 = { 3 = 1 }", "unknown level '3'"),
        ("factors.N0 = [1, 2]\nweights.N0 = { 1 = 1 }", "give one for 2"),
        ("factors.N0 = [1, 2]\nfactors.b = { x = { N0 = 3 } }", "both set N0"),
        ("\n".join(f"factors.f{i} = [1, 2, 3]" for i in range(30)), "over the limit"),
    ],
)
def test_a_bad_grid_is_refused(grid, text, message):
    with pytest.raises(krillfit.InputError, match=message):
        grid(text)
