"""Dense algebra on row-major matrices whose rows are padded to whole vectors. Large sizes go to BLAS and LAPACK.

Padding may hold anything: it only ever flows into other padding.
"""

import math
from typing import Any

from .jit import kernel, primitive
from .memory import WIDTH, Doubles
from .vectors import add_product, copy, emit_fortran, from_lane, load, pad, splat, store

LARGE = 64**3  # multiply-adds from which BLAS is faster
EPSILON = 2.0**-52


@primitive
def _dgemm(
    builder: Any,
    c: Doubles,
    a: Doubles,
    lda: int,
    b: Doubles,
    ld: int,
    m: int,
    k: int,
    n: int,
    alpha: float,
    beta: float,
) -> int:
    return emit_fortran(builder, "dgemm", "N", "T", n, m, k, alpha, b, ld, a, lda, beta, c, ld)


@primitive
def _dtrsm(builder: Any, u: Doubles, ldu: int, b: Doubles, ldb: int, n: int, columns: int, how: int, one: float) -> int:
    return emit_fortran(builder, "dtrsm", "R", "L", how, "N", columns, n, one, u, ldu, b, ldb)


@primitive
def _dpotrf(builder: Any, a: Doubles, n: int, lda: int, status: int) -> int:
    return emit_fortran(builder, "dpotrf", "L", n, a, lda, status)


@kernel
def multiply(c: Doubles, a: Doubles, stride: int, b: Doubles, m: int, k: int, n: int, scale: float, keep: bool) -> None:
    """C = scale A'B, added to C if `keep`. C is m by n, B is k by n, and A is k by m with rows `stride` apart."""
    width = pad(n)
    if m * k * n >= LARGE:
        _dgemm(c, a, stride, b, width, m, k, n, scale, 1.0 if keep else 0.0)
        return
    zero = splat(0.0)
    # Tiles of four rows by two vectors. At the edges a tile overlaps itself and writes the same values twice.
    for i0 in range(0, m, 4):
        i1, i2, i3 = min(i0 + 1, m - 1), min(i0 + 2, m - 1), min(i0 + 3, m - 1)
        c0, c1, c2, c3 = c + i0 * width, c + i1 * width, c + i2 * width, c + i3 * width
        for j in range(0, width, 2 * WIDTH):
            j2 = min(j + WIDTH, width - WIDTH)
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zero
            for p in range(k):
                row, left, right = a + p * stride, load(b, p * width + j), load(b, p * width + j2)
                s0, t0 = add_product(s0, row[i0], left), add_product(t0, row[i0], right)
                s1, t1 = add_product(s1, row[i1], left), add_product(t1, row[i1], right)
                s2, t2 = add_product(s2, row[i2], left), add_product(t2, row[i2], right)
                s3, t3 = add_product(s3, row[i3], left), add_product(t3, row[i3], right)
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = zero
            if keep:
                p0, p1, p2, p3 = load(c0, j), load(c1, j), load(c2, j), load(c3, j)
                q0, q1, q2, q3 = load(c0, j2), load(c1, j2), load(c2, j2), load(c3, j2)
            store(c0, j, add_product(p0, scale, s0))
            store(c1, j, add_product(p1, scale, s1))
            store(c2, j, add_product(p2, scale, s2))
            store(c3, j, add_product(p3, scale, s3))
            store(c0, j2, add_product(q0, scale, t0))
            store(c1, j2, add_product(q1, scale, t1))
            store(c2, j2, add_product(q2, scale, t2))
            store(c3, j2, add_product(q3, scale, t3))


@kernel
def add_sandwich(c: Doubles, outer: Doubles, inner: Doubles, k: int, n: int, scratch: Doubles) -> None:
    """C += O' I O, for a symmetric k-by-k I and a k-by-n O. I O is left in `scratch`."""
    multiply(scratch, inner, pad(k), outer, k, k, n, 1.0, False)
    multiply(c, outer, pad(n), scratch, n, k, n, 1.0, True)


@kernel
def symmetrize(a: Doubles, n: int) -> None:
    width = pad(n)
    for i in range(n):
        for j in range(i):
            a[i * width + j] = a[j * width + i] = 0.5 * (a[i * width + j] + a[j * width + i])


@kernel
def cholesky(u: Doubles, a: Doubles, n: int) -> None:
    """Upper U with U'U = A. A may be singular: a pivot lost in its own rounding error gives a row of zeros."""
    width = pad(n)
    if n * n * n >= 4 * LARGE:
        copy(u, a, n * width)
        sound = _dpotrf(u, n, width, 0) == 0
        for i in range(n):
            sound = sound and u[i * width + i] ** 2 > n * EPSILON * a[i * width + i]
            for j in range(i):
                u[i * width + j] = 0.0
        if sound:
            return
    for i in range(n):
        row, first = u + i * width, i & -WIDTH
        for j in range(0, first, WIDTH):
            store(row, j, splat(0.0))
        for j in range(first, width, WIDTH):
            rest = load(a, i * width + j)
            for p in range(i):
                rest = add_product(rest, -u[p * width + i], load(u, p * width + j))
            store(row, j, rest)
        scale = 1 / math.sqrt(row[i]) if row[i] > n * EPSILON * abs(a[i * width + i]) else 0.0
        for j in range(first, width, WIDTH):
            store(row, j, from_lane(splat(scale) * load(row, j), i - j))


@kernel
def solve(u: Doubles, b: Doubles, n: int, columns: int, transposed: bool) -> None:
    """Overwrite B with the solution X of U X = B, or of U'X = B. A zero row of U gives a zero row of X."""
    stride, width = pad(n), pad(columns)
    if n * n * columns >= LARGE:
        regular = True
        for i in range(n):
            regular = regular and u[i * stride + i] > 0
        if regular:
            _dtrsm(u, stride, b, width, n, columns, ord("T") if transposed else ord("N"), 1.0)
            return
    for turn in range(n):
        i = turn if transposed else n - 1 - turn
        factors, apart = (u + i, stride) if transposed else (u + i * stride, 1)
        pivot = u[i * stride + i]
        scale = splat(1 / pivot if pivot > 0 else 0.0)
        for j in range(0, width, WIDTH):
            rest = load(b, i * width + j)
            for done in range(turn):
                p = done if transposed else n - 1 - done
                rest = add_product(rest, -factors[p * apart], load(b, p * width + j))
            store(b, i * width + j, scale * rest)
