"""The likelihood of models/walk.py, slowly and in plain SciPy. It shares no code with krillfit.

Every derivative is a finite difference. A path is ln N in each year, and functions take a batch of
paths as the rows of an array.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

# The name of each family's dispersion, and the value that the data are drawn with.
DISPERSIONS = {
    **dict.fromkeys(("lognormal", "student", "censored", "ar1"), ("sigma", 0.25)),
    "normal": ("sd", 3.0),
    "gamma": ("cv", 0.25),
    "negbin": ("k", 20.0),
    "beta": ("phi", 60.0),
}
FAMILIES = (*DISPERSIONS, "poisson", "binomial")
SHARES = ("binomial", "beta")
TRIALS, TREND_SIGMA, RHO = 40, 0.05, 0.6
TRENDS = np.array([(0, 2), (1, 4), (3, 5)])  # the places of each one's first and last year


@dataclass
class Series:
    family: str
    kind: str
    years: np.ndarray  # the model's
    values: np.ndarray = None  # for a censored row, the middle of its range

    @property
    def name(self):
        return f"{self.family}_{self.kind}"

    @property
    def last_places(self):
        """Of each row's last year, among the model's."""
        return TRENDS[:, 1] if self.kind == "trend" else np.arange(len(self.years))

    @property
    def ranges(self):
        return self.values / 1.2, self.values * 1.2

    def truth(self):
        if self.kind == "trend" or self.family not in DISPERSIONS:
            return {}
        name, value = DISPERSIONS[self.family]
        rho = {f"rho[{self.name}]": RHO} if self.family == "ar1" else {}
        return {f"{name}[{self.name}]": value, **rho}

    def expected(self, paths, log_scale=0.0):
        if self.kind == "trend":
            first, last = TRENDS.T
            change = paths[..., last] - paths[..., first]
            return np.exp(change / (self.years[last] - self.years[first]))
        if self.family in SHARES:
            return special.expit(paths - 3)
        return np.exp(paths + np.asarray(log_scale)[..., np.newaxis])

    def law(self, p, m):
        """SciPy's distribution of each row alone, and its arguments. Student's is of ln(value)."""
        name = DISPERSIONS.get(self.family, ("", 0))[0]
        d = TREND_SIGMA if self.kind == "trend" else p.get(f"{name}[{self.name}]", 1.0)
        return {
            "student": (stats.t, (4, np.log(m), d)),
            "normal": (stats.norm, (m, d)),
            "gamma": (stats.gamma, (d**-2, 0, m * d**2)),
            "poisson": (stats.poisson, (m,)),
            "negbin": (stats.nbinom, (d, d / (d + m))),
            "binomial": (stats.binom, (TRIALS, m)),
            "beta": (stats.beta, (d * m, d * (1 - m))),
        }.get(self.family, (stats.lognorm, (d, 0, m)))

    def covariance(self, p):
        lags = np.abs(np.subtract.outer(self.years, self.years))
        return p[f"sigma[{self.name}]"] ** 2 * p[f"rho[{self.name}]"] ** lags

    def nll(self, p, m, rows):
        """Of these rows together."""
        y, (law, arguments) = self.values, self.law(p, m)
        if self.family == "ar1":
            errors, covariance = np.log(y / m)[..., rows], self.covariance(p)[np.ix_(rows, rows)]
            squares = np.sum(errors @ np.linalg.inv(covariance) * errors, axis=-1)
            volume = np.linalg.slogdet(2 * np.pi * covariance)[1]
            return (squares + volume) / 2 + np.log(y[rows]).sum()
        if self.family == "censored":
            low, high = self.ranges
            lower_tail = law.cdf(high, *arguments) - law.cdf(low, *arguments)
            upper_tail = law.sf(low, *arguments) - law.sf(high, *arguments)
            logs = np.log(np.where(y < m, lower_tail, upper_tail))
        elif self.family == "student":
            logs = law.logpdf(np.log(y), *arguments) - np.log(y)
        else:
            logs = (law.logpmf if hasattr(law, "pmf") else law.logpdf)(y, *arguments)
        return -logs[..., rows].sum(axis=-1)

    def given_earlier(self, p, m, row):
        """For ar1: the mean and sd of a row's log error, given the rows before it."""
        covariance = self.covariance(p)
        gain = np.linalg.solve(covariance[:row, :row], covariance[:row, row])
        mean = np.log(self.values / m)[..., :row] @ gain
        return mean, np.sqrt(covariance[row, row] - gain @ covariance[:row, row])

    def cdf_range(self, p, m, row):
        """The chance of less than the row's value, and of no more, given the rows before it."""
        y, (law, arguments) = self.values, self.law(p, m)
        if self.family == "ar1":
            chance = stats.norm.cdf(np.log(y / m)[..., row], *self.given_earlier(p, m, row))
            return chance, chance
        ends = (y - 1, y) if hasattr(law, "pmf") else (y, y)
        ends = {"censored": self.ranges, "student": np.log(ends)}.get(self.family, ends)
        return tuple(law.cdf(end, *arguments)[..., row] for end in ends)

    def forecast(self, p, m, row):
        if self.family == "ar1":
            return m[row] * np.exp(self.given_earlier(p, m, row)[0])
        return m[row] * (TRIALS if self.family == "binomial" else 1)

    def best_scale(self, p, paths, rows):
        """ln q for each path, and the curvature of −lnL there."""
        if self.kind != "index":
            return np.zeros(paths.shape[:-1]), np.full(paths.shape[:-1], 2 * np.pi)
        log_scale = np.mean(np.log(self.values) - paths, axis=-1, where=rows)
        steps = 0.01 * np.arange(-2, 3).reshape(-1, *[1] * log_scale.ndim)
        for _ in range(50):
            f = self.nll(p, self.expected(paths, log_scale + steps), rows)
            slope = np.tensordot([1, -8, 0, 8, -1], f, 1) / 0.12
            curvature = np.tensordot([-1, 16, -30, 16, -1], f, 1) / 0.0012
            step = np.clip(slope / np.abs(curvature), -0.1, 0.1)
            log_scale = log_scale - step
            if np.abs(step).max() < 1e-11:
                return log_scale, curvature
        raise AssertionError("the scale was not found")


@dataclass
class Likelihood:
    series: list
    years: np.ndarray
    has_walk: bool

    def paths(self, p, u):
        return p["a"] + p["b"] * (self.years - self.years[0]) + u

    def rows(self, series, until):
        """Those that end before the year with this place."""
        return series.last_places < (until or len(self.years))

    def walk_nll(self, p, u):
        sds = p["walk_sd"] * np.sqrt(np.diff(self.years, prepend=self.years[0] - 1))
        return -stats.norm.logpdf(np.diff(u, prepend=0), 0, sds).sum(axis=-1)

    def joint(self, p, u, until=None):
        """With a walk, each scale is integrated out. Without, it is set to its best value."""
        total, paths = self.walk_nll(p, u) if self.has_walk else 0, self.paths(p, u)
        for each in self.series:
            rows = self.rows(each, until)
            log_scale, curvature = each.best_scale(p, paths, rows)
            total = total + each.nll(p, each.expected(paths, log_scale), rows)
            total = total + self.has_walk * np.log(curvature / (2 * np.pi)) / 2
        return total

    def mode(self, p, until=None):
        """The most likely walk, and the Hessian there."""
        u = np.zeros(len(self.years))
        if not self.has_walk:
            return u, np.zeros((0, 0))
        return newton(lambda batch: self.joint(p, batch, until), u)

    def nll(self, p):
        u, hessian = self.mode(p)
        return self.joint(p, u) + np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2

    def fitted(self, p, until=None):
        """Each series with its expected values."""
        path = self.paths(p, self.mode(p, until)[0])
        for each in self.series:
            yield each, each.expected(path, each.best_scale(p, path, self.rows(each, until))[0])

    def residual_ranges(self, p):
        """Of every row, given the parameters and the most likely walk."""
        chances = [each.cdf_range(p, m, row) for each, m in self.fitted(p) for row in range(len(m))]
        return special.ndtri(chances)

    def forecasts(self, p):
        """Of each series' last row, from the years before."""
        fitted = self.fitted(p, until=len(self.years) - 1)
        return np.array([each.forecast(p, m, len(m) - 1) for each, m in fitted])

    def left_out_nll(self, p):
        """−ln p(row | the other rows, the most likely walk), with any scale integrated out."""
        found = []
        for each, m in self.fitted(p):
            factors = np.exp(np.linspace(-1.5, 1.5, 601) if each.kind == "index" else [0])
            every, scaled = np.ones(len(m), bool), np.outer(factors, m)
            whole = special.logsumexp(-each.nll(p, scaled, every))
            for others in ~np.eye(len(m), dtype=bool):
                found.append(special.logsumexp(-each.nll(p, scaled, others)) - whole)
        return np.array(found)

    def one_step_ranges(self, p):
        """Of each series' last row, given all earlier years and the series before it.

        The walk and the scales are integrated out by importance sampling.
        """
        size, until = len(self.years), len(self.years) - 1
        indices = [each for each in self.series if each.kind == "index"]

        def expected(z, each):
            log_scale = z[..., size + indices.index(each)] if each in indices else 0.0
            return each.expected(self.paths(p, z[..., :size]), log_scale)

        def earlier(z):
            parts = (each.nll(p, expected(z, each), self.rows(each, until)) for each in self.series)
            return self.walk_nll(p, z[..., :size]) + sum(parts)

        u = self.mode(p, until)[0]
        scales = [e.best_scale(p, self.paths(p, u), self.rows(e, until))[0] for e in indices]
        centre, hessian = newton(earlier, np.append(u, scales))
        proposal = stats.multivariate_normal(centre, 1.2 * np.linalg.inv(hessian), seed=0)
        z = proposal.rvs(40_000)
        log_weights, chances = -earlier(z) - proposal.logpdf(z), []
        for each in self.series:
            m, last = expected(z, each), len(each.values) - 1
            chances.append(np.array(each.cdf_range(p, m, last)) @ special.softmax(log_weights))
            log_weights -= each.nll(p, m, self.rows(each, None))
            log_weights += each.nll(p, m, self.rows(each, until))
        return special.ndtri(chances)


def newton(f, x):
    """The minimum of a function of a batch, and its Hessian."""
    for _ in range(30):
        # Richardson's extrapolation from two step sizes.
        coarse, fine = (differences(f, x, h) for h in (0.008, 0.004))
        gradient, hessian = ((4 * a - b) / 3 for a, b in zip(fine, coarse, strict=True))
        step = np.linalg.solve(hessian, gradient)
        x = x - step / max(1, 10 * np.abs(step).max())
        if np.abs(step).max() < 1e-8:
            return x, hessian
    raise AssertionError("the mode was not found")


def differences(f, x, h):
    unit, size = h * np.eye(len(x)), len(x)
    signs = np.array(list(itertools.product((1, -1), repeat=2)))
    corners = [x + a * unit[:, np.newaxis] + b * unit[np.newaxis] for a, b in signs]
    values = f(np.reshape(corners, (-1, size))).reshape(4, size, size)
    hessian = np.tensordot(signs.prod(axis=1), values, 1) / (4 * h**2)
    return np.diag(values[0] - values[3]) / (4 * h), hessian


def drawn(pairs, years, has_walk, seed=0):
    """A likelihood with a series for each family and kind, and the values it was drawn with."""
    random, years = np.random.default_rng(seed), np.array(years)
    likelihood = Likelihood([Series(*pair, years) for pair in pairs], years, has_walk)
    p = {"a": 3.4, "b": -0.02, "walk_sd": 0.08}
    path = likelihood.paths(p, has_walk * np.cumsum(random.normal(0, 0.08, len(years))))
    for each in likelihood.series:
        p |= each.truth()
        law, arguments = each.law(p, each.expected(path, 0.5 * (each.kind == "index")))
        values = law.rvs(*arguments, random_state=random).astype(float)
        each.values = np.exp(values) if each.family == "student" else values
    return likelihood, p
