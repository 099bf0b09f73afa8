"""Simulation-based calibration of the default method on plants with two outputs.

If a plant is drawn from the prior and a record from the plant, then the truth is one more draw from
the posterior, and its rank among the draws is uniform (Talts and others, arXiv 1804.06788). The
package's priors scale with the record, so no plant can be drawn from them exactly. The plants here
come from a narrower law, and the records are informative enough for that to matter little.

Set BAYESSID_CALIBRATION_PLANTS to try more plants, which makes the test stricter.
"""

import os

import numpy as np
from scipy import signal, stats

import bayessid_nb as bs

PLANTS = int(os.environ.get("BAYESSID_CALIBRATION_PLANTS", "40"))
SAMPLES, PAST = 250, 200
FALSE_ALARM = 0.002  # Of each statistic, if the ranks are uniform.


def drawn_output(rng, u):
    """One output, two lags of its step response (rising and settled), and the truth at those."""
    slow, delay = np.exp(rng.uniform(np.log(3), np.log(20))), rng.integers(10)
    lags = [slow, slow * rng.uniform(0.2, 0.6)][: rng.integers(1, 3)]
    gain = rng.choice([-1, 1]) * np.exp(rng.normal())
    continuous = [gain / np.prod(lags)], np.poly(-1 / np.array(lags))
    (above,), below, _ = signal.cont2discrete(continuous, 1)
    above = np.pad(above, (delay, 0))

    pole = rng.choice([0, rng.uniform(0.5, 0.9)])
    v = signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(len(u)))
    y = 10 * rng.normal() + signal.lfilter(above, below, u - u[0]) + 0.1 * gain * v
    at = delay + np.ceil(np.array([1, 5]) * slow).astype(int)
    return y[PAST:], at, signal.lfilter(above, below, np.ones(at[-1] + 1))[at]


def drawn_posteriors(seed):
    """For each of a plant's two outputs, the draws of its step response less the truth."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.standard_normal((PAST + SAMPLES) // 25), 25)
    if rng.random() < 0.5:  # A start from rest.
        u[:PAST] = u[PAST]
    y, at, truth = map(np.array, zip(drawn_output(rng, u), drawn_output(rng, u), strict=True))
    draws = bs.identify(y.T, u[PAST:]).draws
    steps = np.array([draw.impulse(at.max() + 1).cumsum(axis=0) for draw in draws])
    return [steps[:, at[o], o, 0] - truth[o] for o in range(2)]


def p_values(posteriors):
    """Of the uniformity of the truth's ranks, and of their spread, for each lag."""
    ranks = np.array([(np.sum(d < 0, axis=0) + 0.5) / (len(d) + 1) for d in posteriors])
    # Ranks pile up at both ends if the bands are too narrow, and in the middle if too wide.
    below = stats.chi2.cdf(np.sum(stats.norm.ppf(ranks) ** 2, axis=0), len(ranks))
    uniform = [stats.kstest(column, "uniform").pvalue for column in ranks.T]
    return np.array([uniform, 2 * np.minimum(below, 1 - below)])


def test_the_truth_ranks_uniformly_among_the_draws():
    posteriors = [each for seed in range(PLANTS) for each in drawn_posteriors(seed)]
    assert p_values(posteriors).min() > FALSE_ALARM
    # The same statistics notice bands that are too narrow, too wide or off centre.
    # A 90% band that shrinks to 0.78 of its width is an 80% band.
    for width, shift in ((0.78, 0), (2.5, 0), (1, 1.5)):
        spoilt = [d.mean(0) + width * (d - d.mean(0)) + shift * d.std(0) for d in posteriors]
        assert p_values(spoilt).min() < FALSE_ALARM
