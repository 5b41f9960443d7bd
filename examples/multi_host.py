"""Factor a matrix whose rows are spread over several hosts. Run this once on each.

On one machine, with the coordinator on loopback:

    python examples/multi_host.py --rank 0 & python examples/multi_host.py --rank 1
"""

import argparse

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import qimch_jax as qimch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coordinator", default="127.0.0.1:29500", help="the address of rank 0")
parser.add_argument("--hosts", type=int, default=2)
parser.add_argument("--rank", type=int, required=True)
args = parser.parse_args()

jax.distributed.initialize(
    args.coordinator,
    args.hosts,
    args.rank,
    cluster_detection_method="deactivate",
    coordinator_bind_address=args.coordinator,  # not every interface, which is the default
)

# All hosts agree on the planted basis and where it is. Each makes only its own rows.
ROWS, COLUMNS, K = 20_001, 30, 5
shared = np.random.default_rng(0)
basis, planted = shared.random((K, COLUMNS)), shared.choice(ROWS, K, replace=False)

# Rows must divide among the devices. Pad with zero rows: they are in every cone.
padded = ROWS + -ROWS % jax.device_count()


def make_rows(index: tuple[slice, ...] | None) -> np.ndarray:
    numbers = np.arange(padded)[index[0] if index else ...]
    weights = np.random.default_rng(numbers[0] + 1).dirichlet(np.ones(K), len(numbers))
    weights[numbers >= ROWS] = 0
    pure = numbers[:, None] == planted
    return (np.where(pure.any(axis=1, keepdims=True), pure, weights) @ basis).astype(np.float32)


mesh = jax.make_mesh((jax.device_count(),), ("rows",))
sharding = NamedSharding(mesh, PartitionSpec("rows"))
X = jax.make_array_from_callback((padded, COLUMNS), sharding, make_rows)

result = qimch.factorize(jax.random.key(0), X, K)  # the same key on every host
print(f"host {args.rank}: {result}")
print(f"recovered {np.isin(planted, np.asarray(result.anchors)).mean():.0%} of the anchors")
