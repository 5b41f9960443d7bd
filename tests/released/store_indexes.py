"""Pickle an index of each kind of storage and mask, as the installed release makes it.

Run it once for each release from 0.2.0 on, as store.py is.
"""

import pickle
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse
from spectral.io import envi

import qimch_jax as qimch

rng, folder = np.random.default_rng(0), Path(tempfile.mkdtemp())
X = rng.integers(1, 99, (4, 5, 6)).astype(np.int16)
seen, bands = rng.random(X.shape) > 0.2, np.arange(6) != 2
np.save(folder / "X.npy", X)
header = {"data ignore value": -1, "reflectance scale factor": 4, "bbl": bands.astype(int).tolist()}
envi.save_image(str(folder / "X.hdr"), np.where(seen, X, -1), interleave="bil", metadata=header)
file, sparse = np.load(folder / "X.npy", mmap_mode="r"), scipy.sparse.csr_array(X.reshape(-1, 6))
cases = {
    "marker": (qimch.build_index(np.where(seen, X, np.nan), missing=np.nan), X * seen),
    "mask": (qimch.build_index(X, where=seen), X * seen),
    "stripes": (qimch.build_index(X, where=seen[:1]), X * seen[:1]),
    "columns": (qimch.build_index(X, where=bands[None, None]), X * bands),
    "sparse columns": (qimch.build_index(sparse, where=bands[None]), X * bands),
    "sparse rows": (qimch.build_index(sparse, where=seen[..., 0].ravel()), X * seen[..., :1]),
    "file": (qimch.build_index(file), X),
    "masked file": (qimch.build_index(file, where=seen), X * seen),
    "ENVI": (qimch.build_index(envi.open(str(folder / "X.hdr"))), X * seen * bands / 4),
}
Path(__file__).with_name(f"{qimch.__version__}-indexes.pickle").write_bytes(pickle.dumps(cases))
