"""Some rows of a matrix as they were given, and which of them count."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qimch_jax.linalg.products import finite, nonzero, norms
from qimch_jax.matrix.base import hide
from qimch_jax.matrix.matrix import Matrix
from qimch_jax.matrix.transform import Transform
from qimch_jax.runtime.staging import stage


class Sample(NamedTuple):
    """In a convex hull a row of zeros is a point like any other, so masked rows must be marked."""

    rows: Array  # (count, m)
    present: Array  # (count,)

    def under(self, transform: Transform) -> Array:
        """The images of the rows that are present, and zero for the rest."""
        return hide(self.present, transform.apply(self.rows))


@stage(sweeps=0)
def take_sample(matrix: Matrix, rows: Array) -> Sample:
    """These rows, with zero for NaN and inf."""
    return Sample(finite(matrix.take(rows)), matrix.visible(rows) >= 0)


@stage()
def growth(sample: Sample, transform: Transform) -> Array:
    """The factor by which the offset and the height change the sample's norm; 1 if it is zero.

    Both norms are in the given units.
    """
    before, moved = norms(hide(sample.present, sample.rows).ravel()), sample.under(transform)
    after = norms((moved * transform.given_units(moved.shape[1])[None, :]).ravel())
    return jnp.where(before > 0, after / nonzero(before), 1)
