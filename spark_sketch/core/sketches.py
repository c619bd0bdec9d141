"""The matrix that a seed stands for.

Saved stages and published p-values depend on every entry, so the recipes here never change.
A new recipe needs a new ``SKETCH_FORMAT``, and the old one has to stay. docs/formats.md has the details.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from spark_sketch.core.blocks import Array, Matrix
from spark_sketch.core.errors import InputError
from spark_sketch.core.options import AUTO_K, MAX_K

SKETCH_FORMAT = 1
_AUTO_GAUSSIAN_ENTRIES = 2**24
_MAX_GAUSSIAN_ENTRIES = 2**28
_SPARSE_BANDS = 8
_FAMILIES = {"gaussian": 0, "sparse": 1}


@dataclass(frozen=True)
class Sketch:
    """The recipe for a p x k matrix: "gaussian", "sparse", or "identity" when nothing is sketched."""

    kind: str
    p: int
    k: int
    seed: int

    @classmethod
    def choose(cls, kind: str, p: int, k: int, seed: int) -> Sketch:
        """Settle ``kind="auto"``, and refuse sizes that would not fit, before allocating."""
        if k > MAX_K:
            raise InputError(f"k={k:,} is above the limit of {MAX_K:,}. Use a smaller k, or k='auto'.")
        if kind == "auto":
            kind = "gaussian" if p * max(k, AUTO_K) <= _AUTO_GAUSSIAN_ENTRIES else "sparse"
        if kind == "gaussian" and p * k > _MAX_GAUSSIAN_ENTRIES:
            raise InputError(
                f"A Gaussian sketch of {p:,} features by k={k:,} needs {p * k / 2**27:.1f} GiB in every "
                "worker. Use sketch='sparse' or a smaller k."
            )
        return cls(kind, p, k, seed)

    def matrix(self) -> Matrix:
        """Build the matrix: dense when Gaussian, CSR otherwise."""
        if self.kind == "identity":
            return sparse.csr_array(sparse.identity(self.p, format="csr"))
        return self._gaussian() if self.kind == "gaussian" else self._sparse_sign()

    def _bits(self, stream: int) -> Array:
        # NumPy freezes a bit generator's raw output, but not Generator's methods.
        key = np.array([self.seed % 2**64, _FAMILIES[self.kind] << 32 | stream], dtype=np.uint64)
        return np.random.Philox(key=key).random_raw(self.p)

    def _gaussian(self) -> Array:
        # One stream a column, so that an entry depends on neither p nor k.
        out = np.empty((self.p, self.k))
        for start in range(0, self.k, 8):
            columns = range(start, min(start + 8, self.k))
            bits = np.array([self._bits(column) for column in columns])
            out[:, start : columns.stop] = special.ndtri(((bits >> np.uint64(12)) + 0.5) * 2.0**-52).T
        return out

    def _sparse_sign(self) -> Matrix:
        # One non-zero in each band of columns, so that a feature's entries never collide.
        bands = min(_SPARSE_BANDS, self.k)
        columns = np.empty((self.p, bands), dtype=np.int32)
        signs = np.empty((self.p, bands))
        for band in range(bands):
            start, stop = band * self.k // bands, (band + 1) * self.k // bands
            bits = self._bits(band)
            columns[:, band] = start + (bits >> np.uint64(1)) % np.uint64(stop - start)
            signs[:, band] = 1.0 - 2.0 * (bits & np.uint64(1))
        starts = np.arange(0, self.p * bands + 1, bands, dtype=np.int32)
        return sparse.csr_array((signs.ravel(), columns.ravel(), starts), shape=(self.p, self.k))


def fingerprint() -> list[float]:
    """Entries of each recipe, to compare between the driver and an executor."""
    matrices = [Sketch(kind, 5, 24, 1).matrix() for kind in _FAMILIES]
    return np.concatenate([(m.toarray() if sparse.issparse(m) else m).ravel() for m in matrices]).tolist()
