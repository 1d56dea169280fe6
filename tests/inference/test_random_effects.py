"""Random effects against TMB, a Kalman filter and quadrature."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, assert_as_tmb, by_name, counts, curve_model, tmb_case, warning_with
from pytest import approx
from scipy import optimize, stats

import krillfit

QUICK = {"starts": 1, "profile": False}
GOMPERTZ = pd.read_csv(DATA / "example_gompertz.csv")
CASES = {
    "A": ("example-gompertz", {}),
    "B": ("example-albacore", {}),
    "B_free": ("example-albacore", {"free": ["sigma_p"]}),
    "C": ("example-colonies", {}),
}


@pytest.mark.parametrize("name", CASES)
def test_tmbs_answers(name):
    case, (fit, options) = tmb_case(name), CASES[name]
    result = krillfit.fit(fit, starts=1, **options)
    assert result.record["nll_full"] == approx(case["nll"], abs=1e-6)
    assert_as_tmb(result, case)
    assert not any("approximation" in text or "streaks" in text for text in result.warnings)
    if name == "B_free":
        warning_with(result, "variance has vanished", "sigma_p", "no sign")


def test_seal_deviations_from_the_toml_alone(write):
    path = krillfit.init("smom", "own")
    path.write_text(
        path.read_text().partition("# h mirrors")[0]
        + """
        [derived]
        seals2007 = "seals[all,2007]"
        [[varying]]
        parameter = "Sjuv[seals]"
        years = [1970, 2003]
        scale = "log"
        random = "independent"
        sd = 0.2
        bias_correction = true
        """
    )
    result, case = krillfit.fit(path, starts=1), tmb_case("E")
    for effect in case["random_effects"]:
        effect["name"] = effect["name"].replace("zeta", "Sjuv_seals_dev")
    assert result.nll == approx(case["nll"], abs=1e-6)
    assert_as_tmb(result, case)


def kalman(rows, k, b, sigma_p, sigma_o):
    """−lnL of the counts, and their standardised innovations."""
    logs = np.log(rows.set_index("year").value)
    mean, variance, nll, innovations = np.log(k), sigma_p**2 / (1 - b**2), logs.sum(), []
    for year in range(logs.index.min(), logs.index.max() + 1):
        if year in logs:
            total = variance + sigma_o**2
            innovations.append((logs[year] - mean) / np.sqrt(total))
            nll -= stats.norm.logpdf(logs[year], mean, np.sqrt(total))
            mean += variance / total * (logs[year] - mean)
            variance *= sigma_o**2 / total
        mean, variance = np.log(k) + b * (mean - np.log(k)), b**2 * variance + sigma_p**2
    return nll, innovations


@pytest.fixture(scope="module")
def gompertz(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gompertz")
    return folder, krillfit.fit("example-gompertz", starts=1, out=folder)


def test_a_kalman_filter_gives_the_same_likelihood_and_residuals(gompertz):
    _, result = gompertz
    nll, innovations = kalman(GOMPERTZ, *result.estimates.estimate)
    assert result.record["nll_full"] == approx(nll, abs=1e-8)
    assert list(result.residuals.residual) == approx(innovations, abs=1e-4)


def test_every_diagnostic_runs(gompertz):
    result = krillfit.diagnose(gompertz[1], jitters=2, peels=1, replicates=4)
    peeled = GOMPERTZ[GOMPERTZ.year < GOMPERTZ.year.max()]
    estimates = result.tables["retrospective_estimates"].estimate.to_numpy()
    best = optimize.minimize(lambda x: kalman(peeled, *x * estimates)[0], np.ones(4))
    assert list(best.x) == approx([1] * 4, abs=1e-3)
    replicates = result.tables["self_test_replicates"].query("name == 'sigma_p'")
    # With the fitted effects kept, the process error would come out far too small.
    assert replicates.estimate.mean() == approx(replicates.truth.mean(), rel=0.3)
    assert result.record["diagnostics"]["jitter"][0].startswith("2 of 2")


def test_exported_draws_carry_their_effects(gompertz, write):
    folder, result = gompertz
    krillfit.export(folder, "csv", "draws.csv", draws=300, hessian=True)
    drawn = pd.read_csv("draws.csv").query("name == 'x[1987]'").value
    known = by_name(result.tables["effects"]).loc["x[1987]"]
    assert drawn.mean() == approx(known.estimate, abs=0.25 * known.se)
    assert drawn.std() == approx(known.se, rel=0.2)


def test_a_reference_set_of_state_space_fits(write):
    path = krillfit.init("example-gompertz", "own")
    path.write_text(path.read_text() + "[reference_set.factors]\nb = [0.3, 0.9]\n")
    result = krillfit.reference_set(path, **QUICK)
    members = result.tables["members"]
    exact = [kalman(GOMPERTZ, *row)[0] for row in members[["K", "b", "sigma_p", "sigma_o"]].values]
    assert np.diff(members.nll) == approx(np.diff(exact), abs=1e-7)
    assert len(result.tables["member_effects"]) == 2 * 60


def effects_model(formula, effect, *parameters):
    source = curve_model(formula, *parameters).replace("import Model,", "import Normal, Model,")
    return source.replace("Model(d", f"Model(random=[RandomEffect({effect})], d").replace(
        "Parameter\n", "Parameter, RandomEffect\n"
    )


YEARS = np.arange(2000, 2011)
YEARLY = "'u', range(2000, 2011), Normal(0, 's')"


def test_sampling_draws_the_effects_with_the_parameters(write):
    model = write(
        "m.py", effects_model("p['a'] + p['u']", YEARLY, "'a', 0, -9, 9", "'s', 1, 0.01, 5")
    )
    logs = np.random.default_rng(1).normal(size=11)
    fitted = krillfit.fit(model, observations=counts(YEARS, np.exp(logs), 0.5), set={"s": 1})
    result = krillfit.sample(fitted, model=model)
    row, effect = result.tables["posterior"].iloc[0], result.tables["posterior_effects"].iloc[0]
    assert [row["mean"], row.sd] == approx([logs.mean(), np.sqrt(1.25 / 11)], abs=0.03)
    assert effect["median"] == approx(0.8 * (logs[0] - logs.mean()), abs=0.07)
    assert effect.sd == approx(np.sqrt(0.2 + 0.8**2 * 1.25 / 11), rel=0.1)


def test_a_poor_approximation_is_flagged(write):
    """Pairs of binary trials, for which Laplace's method is known to shrink the variance."""
    source = effects_model(
        "0", "'u', range(400), Normal(0, 's')", "'s', 2, 0.01, 50, scale='log'"
    ).replace(
        "years=range(2000, 2011)",
        "years=range(2000, 2011), terms={'pairs': lambda p, out, data: "
        "2 * jnp.logaddexp(0, p['u']) - jnp.digitize(jnp.arange(400), EDGES) * p['u']}",
    )
    source += "EDGES = jnp.array([170, 230])"
    assert warning_with(
        krillfit.fit(write("m.py", source), **QUICK), "approximation is poor", "s up"
    )


@pytest.mark.parametrize(
    ("formula", "effect", "words"),
    [
        ("p['s'] + jnp.log(p['u'] - 1)", YEARLY, "not finite at their starts|no finite number"),
        ("p['s'] + p['u'][0]", "'u', range(3), 'own'", "no single peak"),
    ],
)
def test_an_inner_failure_is_named(write, formula, effect, words):
    source = effects_model(formula, effect, "'s', 1, 0.1, 5").replace(
        "years=", "terms={'own': lambda p, out, data: p['u'][0] ** 2}, years="
    )
    result = krillfit.fit(write("m.py", source), observations=counts(), **QUICK)
    assert not result.converged and re.search(words, " ".join(result.warnings))


def test_dense_effects(write):
    """Each year's level mixes all 40 effects, so the counts are jointly normal."""
    mixing = "jnp.cos(jnp.outer(t + 1, jnp.arange(40)))"
    source = effects_model(
        f"{mixing} @ p['u']", "'u', range(40), Normal(0, 's')", "'s', 1, 0.01, 5"
    )
    logs = np.random.default_rng(2).normal(size=11)
    result = krillfit.fit(
        write("m.py", source), observations=counts(YEARS, np.exp(logs), 0.3), **QUICK
    )
    loadings = np.cos(np.outer(np.arange(11) + 1, np.arange(40))) * result.estimates.estimate[0]
    exact = stats.multivariate_normal(cov=loadings @ loadings.T + 0.09 * np.eye(11)).logpdf(logs)
    assert result.converged and result.record["nll_full"] == approx(logs.sum() - exact, abs=1e-8)


def test_too_many_effects_are_refused(write):
    source = effects_model("p['s']", "'u', (range(900), range(900)), Normal(0, 1)", "'s', 1, 0, 5")
    with pytest.raises(krillfit.InputError, match="810,000 random effects, over the limit"):
        krillfit.fit(write("m.py", source), observations=counts())
