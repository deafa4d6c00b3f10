"""Random fields whose covariance is known."""

import numpy as np


def matern_field(nu, scale, seed=0, waves=1_500, dimension=2):
    """A function of places, of variance 1, from random frequencies of the kernel's spectrum."""
    generator = np.random.default_rng(seed)
    spreads = np.sqrt(generator.chisquare(2 * nu, waves))
    frequencies = generator.standard_normal((dimension, waves)) / spreads / scale
    phases = generator.uniform(0, 2 * np.pi, waves)
    return lambda places: np.sqrt(2 / waves) * np.cos(places @ frequencies + phases).sum(axis=1)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))
