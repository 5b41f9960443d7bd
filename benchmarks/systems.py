"""Simulated measurements in which some component has no pure row. Each gives X and a basis."""

import numpy as np
import scipy.linalg

from benchmarks.common import load
from benchmarks.problems import Generator, Problem, noisy, thinned

BANDS, TIMES = np.linspace(0, 1, 150), np.linspace(0, 1, 200)


def bell(x: np.ndarray, center: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    return np.exp(-(((x - center) / width) ** 2) / 2)


def peaks(rng: Generator, k: int, count: int = 3, width: float = 0.06) -> np.ndarray:
    heights, centers, widths = rng.uniform((0.3, 0.05, 0.5), (1, 0.95, 1.6), (1, count, k, 3)).T
    return (heights * bell(BANDS, centers, width * widths)).sum(axis=1)


def capped(rng: Generator, k: int, n: int, purest: float, concentration: float) -> np.ndarray:
    shares = rng.dirichlet(np.full(k, concentration), 20 * n)
    return shares[shares.max(axis=1) <= purest][:n]


def kinetics(rates: np.ndarray) -> np.ndarray:
    """Amounts over time, if species i turns into j at `rates[i, j]` and only the first is given."""
    generator = rates - np.diag(rates.sum(axis=1))
    return np.array([scipy.linalg.expm(generator * time)[0] for time in TIMES])


def minerals(rng: Generator, k: int) -> np.ndarray:
    return thinned(rng.permutation(load("usgs1995")["X"].astype(float)), 10)[:k]


def chromatogram(rng: Generator) -> Problem:
    basis = peaks(rng, 4)
    return noisy(rng, bell(TIMES[:, None], np.linspace(0.35, 0.65, 4), 0.09) @ basis, 0.01), basis


def reaction(rng: Generator) -> Problem:
    basis = peaks(rng, 3)
    return noisy(rng, kinetics(np.diag([5.0, 3.0], 1)) @ basis, 0.01), basis


def mineral_mixtures(rng: Generator) -> Problem:
    basis = minerals(rng, 4)
    return noisy(rng, capped(rng, 4, 5000, 0.7, 1) @ basis, 0.03), basis


def few_counts(rng: Generator) -> Problem:
    basis = rng.dirichlet(np.full(len(BANDS), 0.2), 5)
    amounts = rng.lognormal(4, 1, (len(TIMES), 1)) * capped(rng, 5, len(TIMES), 1, 0.3)
    return rng.poisson(amounts @ basis).astype(np.float32), basis


def branching_reaction(rng: Generator) -> Problem:
    """A becomes B and C, and both of those become D, with narrow bands as in infrared spectra."""
    rates, basis = np.zeros((4, 4)), peaks(rng, 4, 6, 0.015)
    rates[(0, 0, 1, 2), (1, 2, 3, 3)] = 4, 2, 12, 1.5
    return noisy(rng, kinetics(rates) @ basis, 0.003), basis


def mass_spectra(rng: Generator) -> Problem:
    """Five compounds of unequal amounts that elute together, with ions counted."""
    basis = rng.lognormal(0, 1.5, (5, len(BANDS))) * (rng.random((5, len(BANDS))) < 0.25)
    elution = bell(TIMES[:, None], np.linspace(0.35, 0.65, 5), 0.07) * rng.uniform(100, 1000, 5)
    return rng.poisson(elution @ basis).astype(np.float32), basis


def diffusion_decays(rng: Generator) -> Problem:
    """NMR spectra of three solutes under a rising gradient."""
    basis = peaks(rng, 3, 5, 0.008)
    return noisy(rng, np.exp(-TIMES[:, None] * np.array([2, 5, 11])) @ basis, 0.003), basis


def designed_blends(rng: Generator) -> Problem:
    """Thirty blends of four ingredients, each of which makes up at least a twentieth."""
    basis = peaks(rng, 4, 5, 0.03)
    return noisy(rng, (0.05 + 0.8 * capped(rng, 4, 30, 1, 0.7)) @ basis, 0.01), basis


def drifting_baseline(rng: Generator) -> Problem:
    """A Raman map of four ingredients, with a faint baseline of its own in every pixel."""
    basis, powers = peaks(rng, 4, 8, 0.01), BANDS ** np.arange(3)[:, None]
    X = capped(rng, 4, 5000, 0.7, 1) @ basis + 0.01 * rng.random((5000, 3)) @ powers
    return noisy(rng, X, 0.03), basis


def shifting_peaks(rng: Generator) -> Problem:
    """Diffraction patterns of three phases, whose peaks move a little from sample to sample."""
    centers, heights = rng.uniform((0.1, 0.2), (0.9, 1), (1, 6, 3, 2)).T

    def patterns(stretch: float) -> np.ndarray:
        return (heights * bell(BANDS, centers * stretch, 0.012)).sum(axis=1)

    shares = capped(rng, 3, len(TIMES), 0.75, 1)
    return noisy(
        rng, np.array([s @ patterns(rng.normal(1, 0.002)) for s in shares]), 0.01
    ), patterns(1)


def shaded_minerals(rng: Generator) -> Problem:
    """Six minerals, at most three in a pixel, under uneven light."""
    basis, shares = minerals(rng, 6), capped(rng, 6, 5000, 0.6, 3)
    shares *= np.argsort(rng.random(shares.shape), axis=1) < 3
    return noisy(rng, rng.uniform(0.5, 1.5, (5000, 1)) * shares @ basis, 0.02), basis


DEVELOPED_ON = chromatogram, reaction, mineral_mixtures, few_counts
OTHERS = (
    branching_reaction,
    mass_spectra,
    diffusion_decays,
    designed_blends,
    drifting_baseline,
    shifting_peaks,
    shaded_minerals,
)
