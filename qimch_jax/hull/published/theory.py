"""The sample sizes that the paper's guarantees would need."""

import math
from typing import NamedTuple

from qimch_jax.inputs.checks import check_count, check_real
from qimch_jax.sampling.products import sample_counts


class TheoremSizes(NamedTuple):
    """Values for the settings of `Paper` that have the same names."""

    num_samples: int
    num_projections: int
    num_entries: int
    num_draws: int
    num_library_draws: int


def theorem_sizes(
    n: int,
    m: int,
    k: int,
    *,
    condition: float,
    frobenius_norm: float,
    anchor_mass: float,
    gap: float,
    epsilon: float = 0.1,
    delta: float = 0.1,
) -> TheoremSizes:
    """Compute the sample sizes that the theorems of Du et al. require of their algorithm.

    These are usually far too large to run. Below, H is the matrix that is sampled, X or Y.

    Args:
        n: the number of rows of H.
        m: the number of columns of H.
        k: the rank of H, which is also the number of anchors.
        condition: the condition number κ, the largest singular value of H divided by the k-th.
        frobenius_norm: the ratio `‖H‖_F / ‖H‖₂`. The proofs scale H so that its largest singular
            value is 1.
        anchor_mass: the probability ε_T of the likeliest row, when rows are drawn in proportion to
            their squared values in one projection.
        gap: the difference between that probability and the next largest.
        epsilon: the total variation distance allowed between the distribution that is sampled and
            the exact one (Theorem 7).
        delta: the probability of failure allowed in each step.

    Returns:
        A named tuple of `num_samples`, `num_projections`, `num_entries`, `num_draws` and
        `num_library_draws`, which are values for the settings of `Paper` with the same names.
    """
    n, m, k = (check_count(name, value) for name, value in [("n", n), ("m", m), ("k", k)])
    condition = check_real("condition", condition, 1, 1e30)
    frobenius_norm = check_real("frobenius_norm", frobenius_norm, 1, 1e30)
    shares = {"anchor_mass": anchor_mass, "gap": gap, "epsilon": epsilon, "delta": delta}
    anchor_mass, gap, epsilon, delta = (check_real(*item, 1e-30, 1) for item in shares.items())

    samples = (85 * k * condition**2 * frobenius_norm / (3 * epsilon)) ** 2 * math.log(
        8 * n / delta
    )
    # Each of k components to within ε ‖H_t‖ / (4 √k), where ‖H_t‖ is near ‖H‖_F / √m.
    groups, size = sample_counts(epsilon / (4 * math.sqrt(k * m)), delta / k)
    draws = (max(2 * math.log(cells / delta) / gap**2, 1 / anchor_mass) for cells in (4, 8))
    projections = max(k * math.log(k / delta), 1)
    return TheoremSizes(*map(math.ceil, (samples, projections, groups * size, *draws)))
