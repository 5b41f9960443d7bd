"""Recommend through anchor users: each user's taste is a non-negative mix of a few others'.

Pass MovieLens's ratings.csv (GroupLens; Harper and Konstan, doi:10.1145/2827872), or an .npz whose
X is users × items with 0 for unrated. With no file, the ratings are made up.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import qimch_jax as qimch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("ratings", nargs="?", type=Path)
parser.add_argument("-k", type=int, default=20, help="the number of anchor users")
args = parser.parse_args()
rng = np.random.default_rng(0)

if args.ratings is None:
    tastes = rng.dirichlet(np.full(args.k, 0.05), 600) @ rng.dirichlet(np.full(1000, 0.1), args.k)
    rated = rng.random(tastes.shape) < 100 * tastes
elif args.ratings.suffix == ".npz":
    rated = np.load(args.ratings)["X"] > 0
else:
    pairs = np.loadtxt(args.ratings, int, delimiter=",", skiprows=1, usecols=(0, 1))
    users, items = (np.unique(column, return_inverse=True)[1] for column in pairs.T)
    rated = np.zeros((users.max() + 1, items.max() + 1), bool)
    rated[users, items] = True

held_out = rated & (rng.random(rated.shape) < 0.2)
known = (rated & ~held_out).astype(np.float32)


def precision_at_10(scores: np.ndarray) -> float:
    top = np.argsort(np.where(known > 0, np.inf, -np.asarray(scores)), axis=1)[:, :10]
    return np.take_along_axis(held_out, top, axis=1)[held_out.any(axis=1)].mean()


# One user's ratings are mostly chance, so find the anchors among users' denoised rows.
directions = np.linalg.svd(known, full_matrices=False)[2][: args.k]
denoised = known @ directions.T @ directions
result = qimch.factorize(jax.random.key(0), denoised, args.k, average=False)

print("anchor users:", result.anchors.tolist())
print("precision at 10")
print(f"  anchor users   {precision_at_10(result.weights @ result.basis):.3f}")
print(f"  popularity     {precision_at_10(np.tile(known.sum(axis=0), (len(known), 1))):.3f}")
print(f"  truncated SVD  {precision_at_10(denoised):.3f}")
