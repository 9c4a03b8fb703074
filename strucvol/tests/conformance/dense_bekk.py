"""BEKK and VEC in plain NumPy, from their equations and the parameters' names."""

import itertools

import numpy as np

from strucvol.tests.conformance import dense

SOURCES = ("arch", "asym", "garch")


def named(params, prefix):
    """Yield the two labels and the value of each parameter called ``prefix a, b]``."""
    for name, value in params.items():
        if name.startswith(prefix):
            yield *name[len(prefix) : -1].split(", "), value


def table(params, prefix, labels):
    matrix = np.zeros((len(labels),) * 2)
    for row, column, value in named(params, prefix):
        matrix[labels.index(row), labels.index(column)] = value
    return matrix


def coefficient_matrix(params, option, assets):
    is_full = params.index.str.startswith(f"{option}[full,")
    return dense.matrix(params[~is_full], option, assets) + table(params, f"{option}[full, ", list(assets.index))


def factor_vector(params, name, total, tickers):
    known = {ticker: params.get(f"{name}, {ticker}]") for ticker in tickers}
    rest = total - sum(value for value in known.values() if value is not None)
    return np.array([rest if value is None else value for value in known.values()])


def bekk_map(case, params, option):
    tickers, matrices = list(case.assets.index), []
    for k in range(1, case.options.get("factors", 0) + 1):
        loadings = factor_vector(params, f"factor_loading[f{k}", len(tickers), tickers)
        weights = factor_vector(params, f"factor_weight[f{k}", 1, tickers)
        coef = params.get(f"{option}[own, f{k}]", params.get(f"{option}[own]", 0.0))
        matrices.append(coef * np.outer(loadings, weights) / (weights @ loadings))
    matrices = matrices or [coefficient_matrix(params, option, case.assets)]
    return lambda y: sum(a @ y @ a.T for a in matrices)


def weighted_terms(params, option, assets, either):
    tickers, terms = list(assets.index), []
    for term, level, value in dense.entries(params, option):
        one_sided, pair = either and term != "own", level.split(":")
        if len(pair) == 2 and set(pair) <= set(tickers):
            coef, (i, j) = np.zeros((len(tickers),) * 2), map(tickers.index, pair)
            coef[i, j] = value
            coef = coef if one_sided or i == j else coef + coef.T
        else:
            rows = np.outer(value * dense.members(level, assets), np.ones(len(tickers)))
            coef = rows if one_sided else (rows + rows.T) / 2
        weights = dense.weights(term, assets)
        terms.append((coef, weights, np.eye(len(tickers)) if one_sided else weights))
    return terms


def vec_map(case, params, option):
    tickers, pairs = list(case.assets.index), case.options.get("pairs")
    if case.options.get("dynamics") == "matrix-diagonal":
        levels = sorted({row for row, _, _ in named(params, f"{option}_root[")})
        rows = np.reshape([dense.members(level, case.assets) for level in levels], (-1, len(tickers))).T
        root = rows @ table(params, f"{option}_root[", levels)
        return lambda y: (root @ root.T + params.get(f"{option}_root", 0.0) ** 2) * y
    if params.index.str.startswith(f"{option}[full,").any():
        tensor = np.zeros((len(tickers),) * 4)
        for target, source, value in named(params, f"{option}[full, "):
            i, j, k, m = map(tickers.index, f"{target}:{source}".split(":"))
            tensor[i, j, k, m] = tensor[j, i, k, m] = value
        return lambda y: np.tensordot(tensor, y)
    terms = weighted_terms(params, option, case.assets, pairs == "either")
    terms += weighted_terms(params, f"{option}_either", case.assets, True)

    def apply(y):
        total = sum((coef * (left @ y @ right.T) for coef, left, right in terms), 0 * y)
        return (total + total.T) / 2

    return apply


def negative_moments(cov):
    """The mean of the product of two normal variables' negative parts, from the angle between them."""
    size = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    angle = np.arccos(np.clip(cov / size, -1, 1))
    return size * (np.sin(angle) + (np.pi - angle) * np.cos(angle)) / (2 * np.pi)


def covariances(make_map, case, returns, params, mean_params):
    resid = dense.residuals(returns, mean_params)
    scale, presample = dense.scale_of(case, resid), case.options.get("presample", "sample")
    shocks, unit = resid / scale, np.outer(scale, scale)
    maps = {
        (k, lag): make_map(case, params, source + suffix)
        for (k, source), (lag, suffix) in itertools.product(enumerate(SOURCES), [(1, ""), (2, "2")])
        if params.index.str.match(rf"{source}{suffix}[\[_]").any()
    }

    def lagged(history):
        return sum(apply(history[-lag][k]) for (k, lag), apply in maps.items())

    def at_rest(cov):
        return [(cov, negative_moments(cov), cov)] * 2

    if case.options.get("intercept") == "target":
        target = shocks.T @ shocks / len(shocks)
        constant = target - lagged(at_rest(target))
    elif params.index.str.startswith("omega_root").any():
        root = table(params, "omega_root[", list(case.assets.index))
        constant = root @ root.T / unit
    else:
        mixing = np.linalg.inv(np.eye(len(scale)) - dense.matrix(params, "spatial", case.assets))
        constant = mixing @ np.diag(dense.intercept(params, case.assets, scale)) @ mixing.T

    decay = 0.94 ** np.arange(75) if presample == "backcast" else np.ones(len(shocks))
    first = np.average([np.outer(u, u) for u in shocks[: len(decay)]], axis=0, weights=decay)
    history = at_rest(first)
    for t, u in enumerate(shocks):
        cov = first if t == 0 and presample == "sample" else constant + lagged(history)
        history.append((np.outer(u, u), np.outer(u * (u < 0), u * (u < 0)), cov))
    return resid, [cov * unit for _, _, cov in history[2:]]
