"""DCC, VCC and DECO in plain NumPy, written from their equations."""

import numpy as np

import strucvol as sv
from strucvol.tests.conformance import dense


def cor(matrix):
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def linear_map(params, option, assets, options):
    """The function that an option applies to a matrix."""
    form, n, tables = options.get("dynamics", "vec"), len(assets), {}
    if form == "quadratic":
        a = dense.matrix(params, option, assets)
        return lambda x: a @ x @ a.T
    for term, level, value in dense.entries(params, option):
        tables[term] = tables.get(term, np.zeros(n)) + value * dense.members(level, assets)
    parts = [(c, dense.weights(term, assets), term) for term, c in tables.items()]
    if form == "hadamard":
        m = sum(
            np.sqrt(np.outer(c, c)) * (1 if term == "own" else w + np.diag(w.any(axis=1)) > 0) for c, w, term in parts
        )
        return lambda x: m * x
    if options.get("pairs") == "either":
        a = dense.matrix(params, option, assets)
        return lambda x: (a @ x + x @ a.T) / 2
    return lambda x: sum((c + c[:, None]) / 2 * (w @ x @ w.T) for c, w, _ in parts)


def states(z, target, negatives, lags, corrected=False, window=None):
    """Return every Q, and the series that drives it."""
    q, shocks, downs, driver = [target] * 2, [target] * 2, [negatives] * 2, []
    for t, row in enumerate(z):
        terms = (
            a(shocks[-k] - target) + g(downs[-k] - negatives) + b(q[-k] - target) for k, (a, g, b) in enumerate(lags, 1)
        )
        q.append(target + sum(terms))
        driver.append(x := row * np.sqrt(np.diag(q[-1])) if corrected else row)
        downs.append(np.outer(x * (x < 0), x * (x < 0)))
        if window:
            recent = z[max(t + 1 - window, 0) : t + 1]
            shocks.append(cor(recent.T @ recent) if len(recent) == window else target)
        else:
            shocks.append(np.outer(x, x))
    return q[2:], np.array(driver)


def structured(params, assets):
    root = np.linalg.inv(np.eye(len(assets)) - dense.matrix(params, "spatial", assets))
    root = root * [params.get(f"spatial_sd[{ticker}]", 1.0) for ticker in assets.index]
    return cor(root @ root.T)


def averaged(matrix, labels):
    out, off = np.eye(len(matrix)), ~np.eye(len(matrix), dtype=bool)
    for a in set(labels):
        for b in set(labels):
            if (cells := np.outer(labels == a, labels == b) & off).any():
                out[cells] = matrix[cells].mean()
    return out


def correlations(model, formula, assets, options, params, z):
    n, corrected = z.shape[1], options.get("corrected", False)
    suffixes = ["", "2"] if any(name.split("[")[0].endswith("2") for name in params.index) else [""]
    lags = [[linear_map(params, f"corr_{o}{s}", assets, options) for o in ("arch", "asym", "garch")] for s in suffixes]
    if formula is None or model is sv.DECO:
        # Without spillovers, the diagonal of Q does not depend on the target's correlations.
        x = states(z, np.eye(n), np.eye(n) / 2, lags, True)[1] if corrected else z
        target, negatives = cor(x.T @ x), np.minimum(x, 0).T @ np.minimum(x, 0) / len(x)
    else:
        target = structured(params, assets)
        rho = np.clip(target, -1, 1)
        negatives = (rho * (np.pi / 2 + np.arcsin(rho)) + np.sqrt(1 - rho**2)) / (2 * np.pi)
    window = options.get("window", n) if model is sv.VCC else None
    matrices = [cor(q) for q in states(z, target, negatives, lags, corrected, window)[0]]
    if model is sv.DECO:
        labels = assets[formula].to_numpy() if formula else np.zeros(n)
        matrices = [averaged(matrix, labels) for matrix in matrices]
    return np.array(matrices)


def covariances(case, returns, params, mean_params):
    resid = dense.residuals(returns, mean_params)
    scale = dense.scale_of(case, resid)
    h = dense.variances(case, params, resid / scale, resid / scale, dense.intercept(params, case.assets, scale))
    sd = np.sqrt(h) * scale
    matrices = correlations(case.model, case.formula, case.assets, case.options, params, resid / sd)
    return resid, matrices * sd[:, :, None] * sd[:, None, :]
