"""Invented Foosa parameter files that reach the features the published ones leave unused."""

from math import exp, log

import numpy as np

GROUPS = ("WHALES", "SEALS", "PENGS", "FISH")
STOCK = ["Rage", "init.type", "init.value", "Jphi"]
SEASONAL = ["M", "Mswitch", "Mprop", "Ralpha", "RSpeak", "RRpeak", "Rphi", "Qq", "QQmax", "Qk5"]
KRILL = ["M0", "Ralpha", "Rbeta", "Rphi"]
DISTRIBUTION = '"runif(n=100,min=5,max=45)"'


def _cell(value):
    if value is None:
        return "NA"
    return value if isinstance(value, str) else f"{value:.6g}"


def _block(title, *rows):
    return "\n".join([title, *("\t".join(_cell(value) for value in row) for row in rows)]) + "\n"


def _each_season(seasons, columns):
    return [s + 1 for s in range(seasons) for _ in range(columns)]


def _breeding(rng, seasons):
    """A non-empty set of the first so many seasons, counted from zero."""
    return {int(rng.integers(seasons))} | {s for s in range(seasons) if rng.random() < 0.3}


def _stock(rng, home, krill, wbar, seasons, first):
    """The cells of a present stock, which wants a few per cent of its home krill a step."""
    size = 10 ** rng.uniform(3, 7)
    appetite = rng.uniform(0.01, 0.04) * min(len(krill), 3) * krill[home] / seasons / size
    jphi = rng.uniform(0.1, 0.8) if seasons > 1 and rng.random() < 0.5 else None
    breeding = _breeding(rng, seasons if jphi is None else seasons - 1)
    mortality = rng.uniform(0.05, 0.3)
    # A stock may be away only in a season whose QQmax nothing divides by.
    needed = {first} | breeding | {s + 1 for s in breeding if jphi is not None}
    seasonal, foraging = [], []
    for s in range(seasons):
        away = s not in needed and rng.random() < 0.2
        anomaly = [0, 0]
        if not away and rng.random() < 0.5:
            anomaly = [rng.uniform(0.1, 0.7), min(1, rng.uniform(0.1, 1.1))]
        elif rng.random() < 0.3:  # one of the pair alone does nothing
            anomaly = [0.5, 0] if rng.random() < 0.5 else [0, 0.5]
        recruitment = [0, None, None, None]
        if s in breeding:
            peak = size * rng.uniform(0.8, 2.5)
            most = peak * mortality * rng.uniform(1, 1.8) / len(breeding)
            alpha = most / exp(rng.uniform(0.6, 1.3) * (log(peak) - 1))
            recruitment = [alpha, peak, most, rng.uniform(0.2, 1.2)]
        shape = rng.uniform(0.2, 1.5) if rng.random() < 0.5 else 0
        feeding = [shape, 0 if away else appetite * rng.uniform(0.7, 1.3), rng.uniform(5, 25)]
        seasonal += [mortality / seasons * rng.uniform(0.7, 1.3), *anomaly, *recruitment, *feeding]
        shares = rng.random(len(krill)) * (rng.random(len(krill)) < 0.6)
        shares[home] += 1
        foraging += list(shares / shares.sum() * (0 if away else rng.uniform(0.8, 1.2)))
    start = ["Q", size * appetite * wbar[home] * 0.7] if rng.random() < 0.4 else ["N", size]
    return [rng.integers(1, 5), *start, jphi, *seasonal, *foraging]


def _predators(rng, names, krill, wbar, seasons, first):
    areas = len(krill)
    header = STOCK + SEASONAL * seasons + [f"p{j + 1}" for j in range(areas)] * seasons
    labels = [None] * 4 + _each_season(seasons, len(SEASONAL)) + _each_season(seasons, areas)
    present = rng.random((len(GROUPS), len(names))) < 0.7
    kept, dropped = rng.permutation(len(GROUPS))[:2]
    present[kept, rng.integers(len(names))] = True
    if rng.random() < 0.4:
        present[dropped] = False
    blocks = []
    for g, group in enumerate(GROUPS):
        rows = []
        for i, name in enumerate(names):
            if present[g, i]:
                cells = _stock(rng, i, krill, wbar, seasons, first)
            else:
                age = rng.integers(1, 7) if rng.random() < 0.5 else None
                cells = [age, "N", 0] + [None] * (len(header) - 3)
            rows.append([i + 1, name, *cells])
        blocks.append(_block(group, ["", "", *header], ["SSMU", "SSMU", *labels], *rows))
    return blocks


def _krill(rng, names, ssmus, krill, wbar, density, seasons):
    rows = []
    for i, name in enumerate(names):
        cells = [None] * (1 + len(KRILL) * seasons)
        if i < ssmus:
            cells, breeding = [density[i]], _breeding(rng, seasons)
            for s in range(seasons):
                cells.append(rng.uniform(0.1, 0.6) / seasons if rng.random() < 0.8 else 0)
                if s in breeding:
                    alpha = krill[i] * rng.uniform(0.5, 1) / len(breeding)
                    cells += [alpha, krill[i] * rng.uniform(0.02, 0.3), rng.uniform(0, 1.2)]
                else:
                    cells += [0, None, None]
        rows.append([i + 1, name, wbar[i], *cells])
    header = ["", "", "wbar", "init.density", *KRILL * seasons]
    labels = ["Area", "SSMU", None, None, *_each_season(seasons, len(KRILL))]
    return _block("KRILL", header, labels, *rows)


def _movement(rng, names, seasons):
    areas = len(names)
    shape = (areas, seasons, areas)
    rates = rng.uniform(0, 0.8 / seasons / areas, shape) * (rng.random(shape) < 0.6)
    rows = []
    for j, name in enumerate(names):
        rates[j, :, j] = 0
        rows.append([name, *rates[j].ravel()])
    labels = ["Season", *_each_season(seasons, areas)]
    return _block("VMATRIX", ["Name", *names * seasons], labels, *rows)


def _competition(rng, names):
    rows = []
    for name in names:
        row = [rng.uniform(0.3, 2) if rng.random() < 0.85 else None for _ in range(5)]
        row[rng.integers(4)] = rng.uniform(0.5, 2)
        rows.append([name, *row])
    return _block("COMPETITION.MATRIX", ["", "Seals", "Pengs", "Whales", "Fish", "Fishery"], *rows)


def _one_or_all(rng, title, names, values):
    count = 1 if rng.random() < 0.3 else len(names)
    return _block(title, names[:count], values[:count])


def random_file(seed, ssmus=3, boundaries=2, seasons=2):
    """The text of a valid parameter file, the same for the same arguments."""
    rng = np.random.default_rng(seed)
    areas = ssmus + boundaries
    units = [f"A{i + 1}" for i in range(ssmus)]
    outside = [f"B{j + 1}" for j in range(boundaries)]
    names = units + outside
    area = rng.uniform(2e10, 6e10, areas)
    wbar = rng.uniform(0.3, 0.7, areas)
    density = rng.uniform(30, 120, areas)
    if ssmus > 1 and rng.random() < 0.3:  # a poor SSMU, which demand may outstrip
        density[rng.integers(ssmus)] /= 40
    krill = density * area / wbar
    years = int(rng.choice([1, 2, 5, 12]))
    first = int(rng.integers(seasons))

    setup = {
        "N.SSMU": ssmus,
        "N.Bathtub": boundaries,
        "N.season": seasons,
        "Timeseries.Yrs": years,
        "Krill.Rage": rng.integers(1, 4),
        "Init.Season": first + 1,
        "Base.Fishing.Option": rng.integers(1, 5),
    }
    info = [["SSMU", "SSMU", "Area.(m2)", "Historical.Catch(g)"]]
    for i, name in enumerate(names):
        info.append([i + 1, name, area[i], rng.uniform(1e9, 1e11) if i < ssmus else None])
    catches = [["Year", "Season", *units]]
    for t in range(rng.integers(1, ssmus * seasons + 1)):
        fractions = rng.uniform(0.1, 1, ssmus) * (rng.random(ssmus) < 0.75)
        fractions[rng.integers(ssmus)] = rng.uniform(0.1, 1)
        catches.append([t // seasons + 1, t % seasons + 1, *fractions])
    monitoring = [["Option5.Areas", "Monitored.Spp.", "Monitoring.Season", "N.Points"]]
    monitoring[0] += ["Density.distribution", "Obs.Multiplier", "Obs.SD"]
    monitoring += [[j + 1, None, None, None, DISTRIBUTION, None, None] for j in range(areas)]
    thresholds = density[:ssmus] * rng.uniform(0.5, 1.1, ssmus) * (rng.random(ssmus) < 0.7)
    scarce = rng.uniform(0.01, 0.06, areas) * min(areas, 3) / seasons
    ample = np.minimum(rng.uniform(0.5, 1.2, areas), 1)
    available = np.where(rng.random(areas) < 0.4, scarce, ample)
    series = [["Year", "Season", *outside, "Env.anomoly"]]
    for t in range(1 if years == 1 else years * seasons):
        counts = krill[ssmus:] * rng.lognormal(0, 0.4, boundaries)
        series.append([t // seasons + 1, t % seasons + 1, *counts, rng.normal(0, 0.3)])

    blocks = [
        _block("SETUP", setup.keys(), setup.values()),
        _block("SSMU.INFO", *info),
        *_predators(rng, units, krill, wbar, seasons, first),
        _krill(rng, names, ssmus, krill, wbar, density, seasons),
        _block("CATCH.SETUP", *catches),
        _block("FISHING.OPTION5.SETUP", *monitoring),
        _one_or_all(rng, "THESHOLD.DENSITY", units, thresholds),
        _one_or_all(rng, "AVAILABLE.FRACTION", names, available),
        _movement(rng, names, seasons),
        _competition(rng, names),
        _block("TIMESERIES", *series),
    ]
    return "\n".join(blocks)
