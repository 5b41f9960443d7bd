"""Train an SVM on each class's anchors alone, beside all the data and a random subset."""

import jax
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.svm import SVC

import qimch_jax as qimch

K = 15  # anchors for each class
X, y = load_digits(return_X_y=True)
X, test_X, y, test_y = train_test_split(X, y, test_size=0.3, stratify=y, random_state=0)


def accuracy(rows: np.ndarray) -> float:
    return SVC(C=10).fit(X[rows], y[rows]).score(test_X, test_y)


# A mask keeps the shapes the same for all classes, so there is one compilation.
key = jax.random.key(0)
anchors = np.concatenate([qimch.solve(key, X, k=K, where=y == c).anchors for c in range(10)])
rng = np.random.default_rng(0)
subsets = [
    np.concatenate([rng.choice(np.flatnonzero(y == c), K, replace=False) for c in range(10)])
    for _ in range(20)
]
by_chance = [accuracy(rows) for rows in subsets]

print(f"all {len(X)} rows   {accuracy(np.arange(len(X))):.3f}")
print(f"{10 * K} anchors     {accuracy(anchors[anchors >= 0]):.3f}")
print(f"{10 * K} random rows {np.mean(by_chance):.3f} ± {np.std(by_chance):.3f}")
