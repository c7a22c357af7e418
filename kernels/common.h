// What every platform and layout shares: scalar operations, reductions, and access by index.

namespace op {
UNARY(cbrt) UNARY(exp) UNARY(expm1) UNARY(log) UNARY(log1p) UNARY(erf)
UNARY(sin) UNARY(cos) UNARY(tan) UNARY(asin) UNARY(acos) UNARY(atan)
UNARY(sinh) UNARY(cosh) UNARY(tanh) UNARY(asinh) UNARY(acosh) UNARY(atanh)
BINARY(pow) BINARY(atan2) BINARY(hypot)

ROUTINE bool lt(real a, real b) { return a < b; }
ROUTINE bool le(real a, real b) { return a <= b; }
ROUTINE bool eq(real a, real b) { return a == b; }
ROUTINE bool ne(real a, real b) { return a != b; }
ROUTINE bool both(bool a, bool b) { return a & b; }
ROUTINE bool either(bool a, bool b) { return a | b; }
ROUTINE bool invert(bool a) { return !a; }
ROUTINE real where(bool m, real a, real b) { return m ? a : b; }
ROUTINE real peak(real peak, real a) { return abs(a) > peak ? abs(a) : peak; }

// As NumPy's: a NaN on either side is the result.
template <class T> ROUTINE T maximum(T a, T b) { return where(either(lt(b, a), ne(a, a)), a, b); }
template <class T> ROUTINE T minimum(T a, T b) { return where(either(lt(a, b), ne(a, a)), a, b); }
}  // namespace op

#define REDUCTION(Name, identity, joined) \
  struct Name { \
    static METHOD real start() { return identity; } \
    template <class T> static METHOD T join(T a, T b) { return joined; } \
  };
REDUCTION(Sum, real(0), a + b)
REDUCTION(Product, real(1), a * b)
REDUCTION(Maximum, -infinity(), op::maximum(a, b))
REDUCTION(Peak, real(0), op::peak(a, b))

// One worker's part of a pass.
struct Share { Size rank, size; };

// The mask of statements that every lane runs.
struct Always {};
template <class T> ROUTINE void assign(T& target, Always, T value) { target = value; }
ROUTINE void assign(real& target, bool, real value) { target = value; }

template <int P, int R, class Pointer> ROUTINE auto load(Pointer from, Size j) { return from[P * j + R]; }
template <class Pointer> ROUTINE auto gather(Pointer from, Size stride, Size j) { return from[stride * j]; }
template <class Pointer> ROUTINE auto lookup(Pointer from, const Size* table, Size stride, Size j) {
  return from[table[stride * j]];
}
