"""Effective draws per second on the Hald data: SpikeSlab against Geweke's one-at-a-time sampler.

Both are compiled and run on one thread. For a term with inclusion probability p, the effective
number of draws is p(1 - p) divided by the variance of the estimate of p across independent runs.
Each sampler is judged by its worst term.
"""

import time

import numba
import numpy as np

import bayesglm

SD, INTERCEPT_SD, SIGMA0, NU = np.array([2, 0.89, 2.1, 0.74]), 40.0, 2.5, 0.01


@numba.njit
def plain_gibbs(X, y, sd, sweeps, rng):
    """Give each term's mean conditional inclusion probability. X[0] is the intercept's column."""
    beta, total, residual, s2 = np.zeros(len(X)), np.zeros(len(X)), y.copy(), y.var()
    squares = (X * X).sum(axis=1)
    for sweep in range(-sweeps // 10, sweeps):
        for j in range(len(X)):
            signal = squares[j] * beta[j]
            for i in range(len(y)):
                signal += X[j, i] * residual[i]
            variance = 1 / (squares[j] / s2 + 1 / sd[j] ** 2)
            mean = variance * signal / s2
            odds_against = np.exp(-0.5 * mean * mean / variance) * sd[j] / np.sqrt(variance)
            probability = 1 / (1 + odds_against) if j else 1.0
            new = (
                mean + np.sqrt(variance) * rng.standard_normal()
                if rng.random() < probability
                else 0.0
            )
            for i in range(len(y)):
                residual[i] += (beta[j] - new) * X[j, i]
            beta[j] = new
            total[j] += probability * (sweep >= 0)
        s2 = (NU * SIGMA0**2 + residual @ residual) / rng.chisquare(NU + len(y))
    return total[1:] / sweeps


def rate(run, runs=30):
    run(runs)
    began = time.perf_counter()
    estimates = np.array([run(seed) for seed in range(runs)])
    seconds, p = (time.perf_counter() - began) / runs, estimates.mean(axis=0)
    uncertain = (p > 0.02) & (p < 0.98)
    return (p * (1 - p) / estimates.var(axis=0, ddof=1))[uncertain].min() / seconds


def compare():
    data = bayesglm.datasets.load("hald")
    sd = dict(zip(data.columns, SD, strict=False))
    prior = bayesglm.priors.SpikeSlab(sd, intercept_sd=INTERCEPT_SD, sigma0=SIGMA0, nu=NU)
    options = {"prior": prior, "model_prior": "uniform", "n_jobs": 1}
    ours = rate(lambda seed: bayesglm.select("y ~ .", data, seed=seed, **options).inclusion_probs)
    X, y = np.vstack([np.ones(13), data.iloc[:, :4].T]), data.y.to_numpy(copy=True)
    every = np.append(INTERCEPT_SD, SD)
    return ours, rate(lambda seed: plain_gibbs(X, y, every, 2_000_000, np.random.default_rng(seed)))
