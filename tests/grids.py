"""An oracle for models with one state: Bayes' rule on a fine grid, with no sampling."""

import numpy as np
from scipy import stats


def grid_filter(points, likelihoods, opening, step):
    """A random walk that starts from N(0, opening). `likelihoods` is (T, points), and all ones where missing.

    Returns the (T, points) predictive and filtered masses, the smoothed ones, and the (T,) log probabilities.
    """
    move = stats.norm.pdf(points[:, None], points, np.sqrt(step))
    move /= move.sum(axis=0).max()
    prior = stats.norm.pdf(points, 0, np.sqrt(opening)) * (points[1] - points[0])
    before, after, log_probs = [], [], []
    for likelihood in likelihoods:
        before.append(prior)
        log_probs.append(np.log(prior @ likelihood))
        after.append(prior * likelihood / (prior @ likelihood))
        prior = move @ after[-1]
    smoothed = [after[-1]]
    for t in range(len(after) - 2, -1, -1):
        smoothed.insert(0, after[t] * (move.T @ (smoothed[0] / np.maximum(before[t + 1], 1e-300))))
    return np.array(before), np.array(after), np.array(smoothed), np.array(log_probs)


def moments(masses, values):
    """The mean and the standard deviation of `values` under each row of masses."""
    mean = masses @ values
    return mean, np.sqrt(masses @ values**2 - mean**2)
