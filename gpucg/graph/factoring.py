"""What `kernels/algebra.h` does, on an array of shape (count, n, width, lanes), in place.

The first n columns are a matrix, and the others right-hand sides. LAPACK would raise for all
lanes if one were singular; here that lane alone is not finite.
"""

from collections.abc import Callable

import numpy as np


def _cholesky(m: np.ndarray) -> None:
    """The upper triangle becomes U, with UᵀU the matrix."""
    for k in range(m.shape[1]):
        m[:, k, k:] /= np.sqrt(m[:, k, k, None])
        m[:, k + 1 :, k + 1 :] -= m[:, k, k + 1 :, None] * m[:, k, None, k + 1 :]


def _substitute(m: np.ndarray) -> None:
    """The right-hand sides become the solutions for the upper triangle."""
    n = m.shape[1]
    for k in reversed(range(n)):
        m[:, k, n:] /= m[:, k, k, None]
        m[:, :k, n:] -= m[:, :k, k, None] * m[:, k, None, n:]


def _eliminate(m: np.ndarray) -> None:
    """The same for the whole matrix. A row that is swapped down changes sign, which keeps the determinant."""
    for k in range(m.shape[1] - 1):
        best = k + np.argmax(abs(m[:, k:, k]), axis=1)[:, None, None]
        pivot = np.take_along_axis(m, best, 1)
        np.put_along_axis(m, best, -m[:, k, None], 1)
        m[:, k, None] = pivot
        factors = np.where(pivot[:, :, k] == 0, 0, m[:, k + 1 :, k] / pivot[:, :, k])
        m[:, k + 1 :, k + 1 :] -= factors[:, :, None] * pivot[:, :, k + 1 :]
    _substitute(m)


ROUTINES: dict[str, Callable[[np.ndarray], None]] = {
    "cholesky": _cholesky,
    "substitute": _substitute,
    "eliminate": _eliminate,
}
