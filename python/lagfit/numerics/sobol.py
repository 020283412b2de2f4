"""Scrambled Sobol' points. SciPy's are in `scipy.stats`, whose import outlasts a quick fit."""

from functools import cache

import numpy as np

from lagfit.numerics.arrays import Floats, Ints

BITS = 30
# Each dimension's primitive polynomial, and its first direction numbers (Joe and Kuo 2008).
_DIMENSIONS = [
    *[(3, [1]), (7, [1, 3]), (11, [1, 3, 1]), (13, [1, 1, 1]), (19, [1, 1, 3, 3])],
    *[(25, [1, 3, 5, 13]), (37, [1, 1, 5, 5, 17]), (41, [1, 1, 5, 5, 5]), (47, [1, 1, 7, 11, 19])],
    *[(55, [1, 1, 5, 1, 1]), (59, [1, 1, 1, 3, 11]), (61, [1, 3, 5, 5, 31])],
    *[(67, [1, 3, 3, 9, 7, 49]), (91, [1, 1, 1, 15, 21, 21]), (97, [1, 3, 1, 13, 27, 49])],
]


def sobol(d: int, n: int, rng: np.random.Generator | None = None) -> Floats:
    """The first n points in d dimensions, under a random linear scramble and digital shift
    (Matoušek 1998). Without a generator, the scramble is always the same."""
    m = max(n - 1, 1).bit_length()
    if d > len(_DIMENSIONS) + 1:
        from scipy.stats import qmc

        return qmc.Sobol(d, seed=rng or 0).random_base2(m)[:n]
    rng, place = rng.spawn(1)[0] if rng else np.random.default_rng(0), 2 ** np.arange(BITS)
    points = rng.integers(2, size=(1, d, BITS), dtype=np.uint32) @ place
    scramble = np.tril(rng.integers(2, size=(d, BITS, BITS), dtype=np.uint32), -1)
    digits = _directions()[:d, :m, None] // place[::-1] % 2
    scrambled = (digits + digits @ scramble.transpose(0, 2, 1)) % 2 @ place[::-1]
    for direction in scrambled.T:  # in the order of the Gray code
        points = np.vstack([points, points[::-1] ^ direction])
    return points[:n] / 2.0**BITS


@cache
def _directions() -> Ints:
    rows = [[1] * BITS]
    for polynomial, first in _DIMENSIONS:
        row, degree = list(first), len(first)
        while len(row) < BITS:
            new = row[-degree]
            for k in range(1, degree + 1):
                new ^= (polynomial >> (degree - k) & 1) * row[-k] << k
            row.append(new)
        rows.append(row)
    return np.array(rows) << np.arange(BITS)[::-1]
