import re
from dataclasses import replace

import numpy as np

import strucvol as sv
from strucvol.tests.conformance import dense
from strucvol.tests.conformance.case import Case


def box_cox(x, power):
    return (x**power - 1) / power


def coefficient(case, p, tickers, i, j):
    """The entry in row i and column j, which count from 1 along the order."""
    kind = re.match(r"\w+", case.formula or "full")[0]
    if kind in ("full", "banded"):
        return p.get(f"spatial[full, {tickers[i - 1]}, {tickers[j - 1]}]", 0.0)
    if kind == "equal":
        return p["spatial[equal]"]
    if kind == "toeplitz":
        return p.get(f"spatial[toeplitz, {i - j}]", 0.0)
    if kind == "polynomial":
        return p["spatial[polynomial, const]"] + p["spatial[polynomial, slope]"] / (i - j)
    if kind == "boxcox":
        power = p.get(f"spatial[boxcox, power{i - j}]", 1.0)
        return p.get(f"spatial[boxcox, {i - j}]", 0.0) ** (box_cox(i, power) - box_cox(j, power))
    if case.formula == "tensor":
        return p[f"spatial[tensor, {tickers[i - 1]}]"] * p[f"spatial[tensor, {tickers[j - 1]}]"]
    if kind == "tensor":
        return np.prod([p["spatial[tensor, const]"] + p["spatial[tensor, slope]"] * k for k in (i, j)])
    sectors = case.assets["sector"][tickers].to_numpy()
    peers = (sectors[: i - 1] == sectors[i - 1]).sum()
    return p["spatial[market]"] / (i - 1) + (p["spatial[sector]"] / peers if sectors[i - 1] == sectors[j - 1] else 0)


def unmixings(case, params, series, matrix, levels):
    """Each date's matrix from the series to their innovations, all along the order."""
    n, used = len(matrix), matrix != 0
    if case.options.get("form") == "ma":
        return [np.linalg.inv(np.eye(n) + matrix)] * len(series)
    shift, found = np.zeros((n, n)), []
    for x in series:
        found.append(np.eye(n) - matrix - shift)
        norms = used @ (1 + x**2 / levels)
        step = used * np.outer(found[-1] @ x, x / levels) / np.maximum(norms, 1)[:, None]
        if case.formula == "equal":
            step = used * step[used].mean()
        shift = params.get("moving[persistence]", 0) * shift + params.get("moving[score]", 0) * step
    return found


def dense_cholesky(case, returns, params, mean_params):
    resid = dense.residuals(returns, mean_params)
    centred = (returns - returns.mean()).to_numpy()  # the order and the levels come from the least-squares mean
    scale, tickers = dense.scale_of(case, centred), list(returns.columns)
    order = case.options.get("order") or [tickers[k] for k in np.argsort(centred.var(axis=0))]
    picks = np.eye(len(order))[[tickers.index(ticker) for ticker in order]]
    series, levels, deviations = resid / scale, centred.var(axis=0) / scale**2, np.tile(scale, (len(resid), 1))
    inner, inner_case, inner_scale = params, case, scale
    if case.options.get("on") == "standardized":
        h = dense.variances(case, params, series, series, dense.intercept(params, case.assets, scale))
        series, levels, deviations = series / np.sqrt(h), np.ones(len(scale)), deviations * np.sqrt(h)
        inner = params.filter(like="corr_").rename(lambda name: name.removeprefix("corr_"))
        inner_case, inner_scale = replace(case, options={}), np.ones(len(scale))
    places = range(1, len(order) + 1)
    matrix = np.array([[coefficient(case, params, order, i, j) if j < i else 0 for j in places] for i in places])
    maps = [picks.T @ m @ picks for m in unmixings(case, params, series @ picks.T, matrix, picks @ levels)]
    shocks = np.array([m @ x for m, x in zip(maps, series, strict=True)])
    if "omega[loglinear, const]" in inner:
        shares = np.exp(inner["omega[loglinear, const]"] - inner["omega[loglinear, slope]"] * np.array(places))
        persistence = sum(dense.matrix(inner, option, case.assets).diagonal() for option in ("arch", "garch"))
        omega = levels * (np.append(1, shares[1:]) @ picks) * (1 - persistence)
    else:
        omega = dense.intercept(inner, case.assets, inner_scale)
    h = dense.variances(inner_case, inner, shocks, shocks, omega)
    if case.options.get("on") == "standardized":
        h[1:, tickers.index(order[0])] = 1.0
    roots = [d[:, None] * np.linalg.inv(m) * np.sqrt(row) for d, m, row in zip(deviations, maps, h, strict=True)]
    return resid, [root @ root.T for root in roots]


def cholesky(name, formula, columns, fit_options=None, exempt=None, **options):
    return Case(
        f"cholesky-{name}", sv.CholeskyGARCH, formula, dense_cholesky, options, fit_options or {}, exempt or {}, columns
    )


SHARED = {"arch": "1", "garch": "1"}
APPROXIMATE = {"longer_forecasts_equal_simulation": "the margins and the regressions are forecast apart"}
CASES = [
    cholesky("free", None, 3),
    cholesky("standardized", None, 3, exempt=APPROXIMATE, on="standardized"),
    cholesky("moving-t", None, 3, {"joint_mean": True}, moving=True, dist="t", order=list("DBA"), **SHARED),
]
# These take the same code as the cases above but for the structure, so test_cholesky.py runs fewer checks on them.
VARIANTS = [
    cholesky("banded", "banded(1)", 4, presample="backcast", standardize=True),
    cholesky("lagged", None, 3, presample="lagged"),
    cholesky("one-asset", None, 1),
    cholesky("ma", None, 4, {"joint_mean": True}, form="ma"),
    cholesky("equal-ma", "equal", 5, form="ma", **SHARED),
    cholesky("equal-moving", "equal", 4, moving=True, standardize=True, **SHARED),
    cholesky("toeplitz", "toeplitz(lags=2)", 5, intercept="loglinear", **SHARED),
    cholesky("polynomial", "polynomial(power=-1)", 5, intercept="target", **SHARED),
    cholesky("boxcox", "boxcox(lags=2)", 6, **SHARED),
    cholesky("tensor", "tensor", 5, **SHARED),
    cholesky("tensor-moving", "tensor(power=1)", 4, moving=True, **SHARED),
    cholesky("neighbours", "market + sector", 7, dist="t", asym="1", **SHARED),
    cholesky("standardized-separate", None, 3, on="standardized", corr_arch="by(asset)", corr_garch="by(asset)"),
    cholesky("standardized-moving", "equal", 3, on="standardized", moving=True, corr_intercept="loglinear"),
]
