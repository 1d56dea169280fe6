"""A plain, slow Foosa written from the specification alone, to check the real one against."""

from dataclasses import dataclass
from math import exp, expm1, log
from types import SimpleNamespace

from scipy.optimize import brentq

FILE_GROUPS = ("whales", "seals", "penguins", "fish")
COMPETITORS = ("seals", "penguins", "whales", "fish", "fishery")


@dataclass
class Run:
    series: dict  # {(group, area name): values at steps 0..T}
    allocation: dict  # {area name: Theta at steps 0..T}
    violations: dict  # {area name: count}
    shortages: int  # area-steps with lambda < 1, boundaries included
    history: dict  # {"K", "P", "Q" or "E": one {step: value} per area or stock}


def _numbers(cells):
    return [None if cell == "NA" else float(cell) for cell in cells]


def _columns(header, row):
    """One species row as {column: its values, in order of season}."""
    columns = {}
    for name, cell in zip(header, row[2:], strict=True):
        columns.setdefault(name, []).append(cell if name == "init.type" else _numbers([cell])[0])
    return columns


def read(text):
    lines = iter(line.split() for line in text.splitlines())

    def block(headers, count=None):
        next(lines)
        head = [next(lines) for _ in range(headers)]
        rows = []
        while row := next(lines, []):
            rows.append(row)
        assert count in (None, len(rows))
        return head[0], rows

    def one_or_all(count):
        values = _numbers(block(1, 1)[1][0])
        return values * count if len(values) == 1 else values

    p = SimpleNamespace()
    p.n, outside, p.S, _, p.krill_age, p.first_season = map(int, _numbers(block(1, 1)[1][0][:6]))
    p.N = p.n + outside
    rows = block(1, p.N)[1]
    p.names = [row[1] for row in rows]
    p.area = [float(row[2]) for row in rows]
    p.historical = _numbers(row[3] for row in rows)
    p.stocks = []
    for group in FILE_GROUPS:
        header, rows = block(2, p.n)
        for home, row in enumerate(rows):
            stock = _columns(header, row)
            if stock["init.value"][0] != 0:
                p.stocks.append({**stock, "group": group, "home": home})
    header, rows = block(2, p.N)
    p.krill = [_columns(header, row) for row in rows]
    p.w = [krill["wbar"][0] for krill in p.krill]
    p.catch_setup = [_numbers(row[2:]) for row in block(1)[1]]
    block(1, p.N)  # monitoring is not modelled
    p.threshold = one_or_all(p.n)
    p.available = one_or_all(p.N)
    rows = [_numbers(row[1:]) for row in block(2, p.N)[1]]
    p.movement = [[row[s * p.N : (s + 1) * p.N] for row in rows] for s in range(p.S)]
    p.competition = [[value or 0.0 for value in _numbers(row[1:])] for row in block(1, p.N)[1]]
    rows = [_numbers(row[2:]) for row in block(1)[1]]
    p.boundaries = [row[:outside] for row in rows]
    p.environment = [row[outside] for row in rows]
    return p


def _season(p, t):
    return (p.first_season + t - 2) % p.S  # counted from zero


def _shares(p, stock, s, raw=False):
    shares = [stock[f"p{j + 1}"][s] for j in range(p.N)]
    total = sum(shares)
    return shares if raw or total == 0 else [share / total for share in shares]


def _demand(stock, s, shares, density):
    d = sum(share * value for share, value in zip(shares, density, strict=True))
    power = 1 + stock["Qq"][s]
    return stock["QQmax"][s] * d**power / (stock["Qk5"][s] ** power + d**power)


def _initial(p, boundary):
    past = range(-p.S * max(1, p.krill_age, *(int(stock["Rage"][0]) for stock in p.stocks)), 1)
    krill = [p.krill[i]["init.density"][0] * p.area[i] / p.w[i] for i in range(p.n)]
    krill += [float(value) for value in boundary]
    density = [krill[j] * p.w[j] / p.area[j] for j in range(p.N)]
    history = {"K": [dict.fromkeys(past, value) for value in krill], "P": [], "Q": [], "E": []}
    for stock in p.stocks:
        demand = {}
        for t in past:
            s = _season(p, t)
            demand[t] = _demand(stock, s, _shares(p, stock, s, raw=True), density)
        size = stock["init.value"][0]
        if stock["init.type"][0] == "Q":
            size /= p.w[stock["home"]] * demand[1 - p.S]
        history["P"].append(dict.fromkeys(past, size))
        history["Q"].append(demand)
        history["E"].append(dict(demand))
    return history


def _shifted(steps):
    last = max(steps)
    return {t - last: value for t, value in steps.items()}


def _quotas(p, history, step, option, gamma, share_errors, biomass_error):
    """Theta before the seasonal fractions, from the biomass at the given step."""
    biomass = [history["K"][i][step] * p.w[i] for i in range(p.n)]
    demand = [0.0] * p.n
    for k, stock in enumerate(p.stocks):
        grams = history["P"][k][1 - p.S] * history["Q"][k][1 - p.S] * p.w[stock["home"]]
        shares = _shares(p, stock, p.first_season - 1)
        for i in range(p.n):
            demand[i] += grams * shares[i]
    if option == 6:
        a = [1.0] * p.n
    else:
        spare = [max(biomass[i] - demand[i], 0.0) for i in range(p.n)]
        y = {1: p.historical, 2: demand, 3: biomass, 4: spare}[option]
        weights = [y[i] * exp(share_errors[i]) for i in range(p.n)]
        a = [weight / sum(weights) for weight in weights]
    return [gamma * sum(biomass) * exp(biomass_error) * a[i] / p.w[i] for i in range(p.n)]


def _baranov(krill, other, removed):
    def excess(f):
        return krill * f / (f + other) * -expm1(-(f + other)) - removed

    if excess(100.0) <= 0:
        return 100.0
    if excess(1e-10) >= 0:
        return 1e-10
    return brentq(excess, 1e-10, 100.0, xtol=1e-30, rtol=1e-15, maxiter=500)


def _next_size(p, stock, t, P, E):
    s = _season(p, t)
    most, M = stock["QQmax"], stock["M"][s]
    survival = exp(-M)
    switch, part = stock["Mswitch"][s] or 0, stock["Mprop"][s] or 0
    if switch > 0 and part > 0:
        survival += part * ((E[t] / most[s]) ** (-M / log(switch)) - exp(-M))
    recruits = 0.0
    if alpha := stock["Ralpha"][s]:
        born = t - p.S * int(stock["Rage"][0])
        peak = stock["RSpeak"][s]
        G = log(stock["RRpeak"][s] / alpha) / (log(peak) - 1)
        breeders = P[born] * (E[born] / most[s]) ** stock["Rphi"][s]
        recruits = alpha * breeders**G * exp(-G * P[born] / peak)
        if stock["Jphi"][0] is not None:
            recruits *= (E[born + 1] / most[s + 1]) ** stock["Jphi"][0]
    return P[t - 1] * survival + recruits


def run(
    params, years, *, option=None, gamma=0.093, start_year=1, stop_year=None, earlier=None,
    share_errors=None, biomass_error=0.0, recruitment_errors=None, environment=None,
    boundaries=None,
):  # fmt: skip
    p = params
    n, N, T, lag = p.n, p.N, p.S * years, p.S * p.krill_age
    environment = p.environment if environment is None else environment
    boundaries = p.boundaries if boundaries is None else boundaries
    share_errors = [0.0] * n if share_errors is None else share_errors
    epsilon = [0.0] * T if recruitment_errors is None else recruitment_errors
    if earlier is None:
        history = _initial(p, boundaries[0])
    else:
        history = {key: [_shifted(x) for x in rows] for key, rows in earlier.history.items()}
    K, P, Q, E = (history[key] for key in "KPQE")
    start = p.S * (start_year - 1) + 1
    stop = T + 1 if stop_year is None else p.S * (stop_year - 1) + 1
    quotas = [0.0] * n
    if option is not None:
        step = 0 if earlier is None else 1 - lag
        quotas = _quotas(p, history, step, option, gamma, share_errors, biomass_error)
    theta, catch = [[0.0] for _ in range(n)], [[0.0] for _ in range(n)]
    violations, shortages = [0] * n, 0

    for t in range(1, T + 1):
        s = _season(p, t)
        density = [K[j][t - 1] * p.w[j] / p.area[j] for j in range(N)]
        shares = [_shares(p, stock, s) for stock in p.stocks]
        for k, stock in enumerate(p.stocks):
            Q[k][t] = _demand(stock, s, shares[k], density)
        planned = [0.0] * N
        for i in range(n):
            u = p.catch_setup[(t - start) % len(p.catch_setup)][i] if start <= t < stop else 0.0
            theta[i].append(quotas[i] * u)
            if theta[i][t] > 0 and density[i] < p.threshold[i]:
                violations[i] += 1
            else:
                planned[i] = theta[i][t]

        v = p.movement[s]
        V = [sum(v[j][i] for i in range(N) if i != j) for j in range(N)]
        Z, x = list(V), [dict.fromkeys(COMPETITORS, 1.0) for _ in range(N)]
        for j in range(N):
            wanted = planned[j] + sum(P[k][t - 1] * Q[k][t] * shares[k][j] for k in range(len(P)))
            removed = min(wanted, p.available[j] * K[j][t - 1])
            if removed < wanted:
                shortages += 1
                row = p.competition[j]
                top = max(row[:4] if option is None else row)
                for name, value in zip(COMPETITORS, row, strict=True):
                    x[j][name] = removed / wanted * value / top
            if j < n:
                other = p.krill[j]["M0"][s] + V[j]
                Z[j] = _baranov(K[j][t - 1], other, removed) + other
                catch[j].append(planned[j] * x[j]["fishery"])

        for i in range(n):
            K[i][t] = K[i][t - 1] * exp(-Z[i])
            if alpha := p.krill[i]["Ralpha"][s]:
                anomaly = p.krill[i]["Rphi"][s] * environment[(t - 1) % len(environment)]
                filled = K[i][t - lag] / (p.krill[i]["Rbeta"][s] + K[i][t - lag])
                K[i][t] += alpha * filled * exp(epsilon[t - 1] + anomaly)
            for j in range(N):
                if j != i and V[j] > 0:
                    K[i][t] += K[j][t - 1] * v[j][i] / Z[j] * -expm1(-Z[j])
        for j in range(n, N):
            K[j][t] = float(boundaries[(t - 1) % len(boundaries)][j - n])
        for k, stock in enumerate(p.stocks):
            E[k][t] = Q[k][t] * sum(shares[k][j] * x[j][stock["group"]] for j in range(N))
            P[k][t] = _next_size(p, stock, t, P[k], E[k])

    names = p.names[:n]
    series = {("krill", names[i]): [K[i][t] for t in range(T + 1)] for i in range(n)}
    for k, stock in enumerate(p.stocks):
        series[stock["group"], names[stock["home"]]] = [P[k][t] for t in range(T + 1)]
    series.update({("catch", names[i]): catch[i] for i in range(n)})
    allocation, counts = (dict(zip(names, values, strict=True)) for values in (theta, violations))
    return Run(series, allocation, counts, shortages, history)
