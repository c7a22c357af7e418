// Dense matrices in place, as gpucg/graph/factoring.py defines them. Workers take rows, and go along them.

namespace algebra {
struct Matrix {
  Lane* first;
  Offset n, width;
  METHOD Lane* operator[](Offset row) const { return first + row * width; }
};

template <class Change> ROUTINE void along(Lane* row, Share share, Offset start, Offset stop, Change change) {
  each(share, start, stop, [&](const auto j) LAMBDA { store(row, j, Always(), change(j, load<1, 0>(row, j))); });
}
ROUTINE void scale(Lane* row, Lane by, Offset start, Offset stop) {
  barrier();  // all have read what `by` came from
  along(row, workers(), start, stop, [&](auto, auto own) LAMBDA { return own * wide<decltype(own)>(by); });
  barrier();
}
ROUTINE void subtract(Lane* row, Lane times, const Lane* other, Offset start, Offset stop) {
  along(row, Share{0, 1}, start, stop, [&](auto j, auto own) LAMBDA {
    return op::fma(wide<decltype(own)>(-times), load<1, 0>(other, j), own);
  });
}
ROUTINE Lane number(Offset value) { return wide<Lane>(real(value)); }

template <class M> ROUTINE void cholesky(M m) {
  ROLLED for (Offset k = 0; k < m.n; ++k) {
    scale(m[k], number(1) / op::sqrt(m[k][k]), k, m.n);
    FOR_ROWS(i, whole, false, workers(), k + 1, m.n) subtract(m[i], m[k][i], m[k], i, m.n);
    barrier();
  }
}

template <class M> ROUTINE void substitute(M m) {
  ROLLED for (Offset k = m.n - 1; k >= 0 && m.width > m.n; --k) {
    scale(m[k], number(1) / m[k][k], m.n, m.width);
    FOR_ROWS(i, whole, false, workers(), 0, k) subtract(m[i], m[i][k], m[k], m.n, m.width);
    barrier();
  }
}

// Each lane has a pivot of its own, so rows are swapped under a mask.
template <class M> ROUTINE void pivot(M m, Offset k) {
  Lane best = number(k), largest = op::abs(m[k][k]);
  ROLLED for (Offset i = k + 1; i < m.n; ++i) {
    const auto larger = op::lt(largest, op::abs(m[i][k]));
    best = op::where(larger, number(i), best), largest = op::where(larger, op::abs(m[i][k]), largest);
  }
  barrier();
  ROLLED for (Offset i = k + 1; i < m.n; ++i) {
    if (!some(op::eq(best, number(i)))) continue;
    along(m[k], workers(), k, m.width, [&](auto j, auto upper) LAMBDA {
      using E = decltype(upper);
      const auto swapped = op::eq(wide<E>(best), wide<E>(number(i)));
      const E lower = load<1, 0>(m[i], j);
      store(m[i], j, Always(), op::where(swapped, -upper, lower));
      return op::where(swapped, lower, upper);
    });
  }
  barrier();
}

template <class M> ROUTINE void eliminate(M m) {
  ROLLED for (Offset k = 0; k + 1 < m.n; ++k) {
    pivot(m, k);
    const Lane inverse = op::where(op::eq(m[k][k], number(0)), number(0), number(1) / m[k][k]);
    FOR_ROWS(i, whole, false, workers(), k + 1, m.n) subtract(m[i], m[i][k] * inverse, m[k], k + 1, m.width);
    barrier();
  }
  substitute(m);
}
}  // namespace algebra

#define ON_MATRICES(routine) \
  template <class T> APART void routine(T* first, Offset count, Offset n, Offset width) { \
    barrier(); \
    for (; count > 0; --count, first += n * width) algebra::routine(algebra::Matrix{first, n, width}); \
  }
ON_MATRICES(cholesky) ON_MATRICES(substitute) ON_MATRICES(eliminate)
