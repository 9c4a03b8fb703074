"""Weight matrices written entry by entry from their definitions. Columns are Series or frames by ticker."""

import numpy as np


def normalised(matrix):
    matrix = np.array(matrix, float)
    np.fill_diagonal(matrix, 0)
    totals = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(totals > 0, totals, 1)


def ordered(values, groups=None, lag=1, sides=(-1, 1)):
    tickers, matrix = list(values.index), np.zeros((len(values),) * 2)
    for i, ticker in enumerate(tickers):
        line = sorted((values[t], t) for t in tickers if groups is None or groups[t] == groups[ticker])
        for side in sides:
            if 0 <= (place := line.index((values[ticker], ticker)) + side * lag) < len(line):
                matrix[i, tickers.index(line[place][1])] = 1
    return normalised(matrix)


def distances(table):
    values = table.to_numpy(float)
    spans = np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), 1)
    return (np.abs(values[:, None] - values[None]) / spans).mean(axis=2)


def knn(table, k):
    apart, matrix = distances(table).round(12), np.zeros((len(table),) * 2)
    for i in range(len(table)):
        for _, _, j in sorted((apart[i, j], ticker, j) for j, ticker in enumerate(table.index) if j != i)[:k]:
            matrix[i, j] = 1
    return normalised(matrix)


def kernel(table, r, s, cutoff=np.inf):
    y = s * distances(table)
    return normalised(np.exp(-(y**r)) * (y < cutoff))


def mean(groups, sizes):
    matrix = np.equal.outer(groups.to_numpy(), groups.to_numpy()) * sizes.to_numpy()
    return matrix / matrix.sum(axis=1, keepdims=True)
