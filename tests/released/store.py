"""Pickle one of everything that users store, as the installed release makes it.

Run it once for each release, with that release installed: python tests/released/store.py
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import qimch_jax as qimch
from qimch_jax.sklearn import AnchorNMF

key, rng = jax.random.key(0), np.random.default_rng(0)
planted = qimch.datasets.dirichlet(key, 120, 8, 3)
X, tokens = np.asarray(planted.X), rng.integers(6, size=300)
views = [np.eye(3)[tokens % 2] + 0.1 * rng.normal(size=(300, 3)) for _ in range(3)]
objects = {
    "planted": planted,
    "solution": qimch.solve(key, X, None, 3),
    "factorization": qimch.factorize(key, X, 3),
    "choice": qimch.choose_k(key, X, 4),
    "index": qimch.build_index(X),
    "masked index": qimch.build_index(X, where=np.arange(120) != 0),
    "sparse index": qimch.build_index(scipy.sparse.csr_array(X)),
    "implicit factor": qimch.sampling.subsample(key, X, 3),
    "estimator": AnchorNMF(3, method=qimch.Verified(tolerance=1e-3), random_state=0).fit(X),
    "verified": qimch.Verified(max_rounds=9),
    "sketched": qimch.Sketched(num_columns=8),
    "sampled": qimch.Sampled(num_rows=900),
    "paper": qimch.Paper(num_samples=100),
    "dca": qimch.DCA(dimension=2),
    "topics": qimch.models.topics(key, rng.poisson(9 * X), 3),
    "hmm": qimch.models.hmm(key, tokens, 2),
    "mixture": qimch.models.multiview_mixture(key, views, 2),
    "cones": qimch.models.cluster_cones(key, X, 3, 2),
}
stored = {
    "pickles": {name: pickle.dumps(value) for name, value in objects.items()},
    "arrays": {
        name: [np.asarray(leaf) for leaf in jax.tree.leaves(value) if isinstance(leaf, jax.Array)]
        for name, value in objects.items()
    },
    "tokens": tokens,
    "states": np.asarray(objects["hmm"].decode(tokens)),
}
Path(__file__).with_name(f"{qimch.__version__}.pickle").write_bytes(pickle.dumps(stored))
