// What every platform and layout shares: scalar operations, reductions, and access by index.

namespace op {
UNARY(cbrt) UNARY(exp) UNARY(expm1) UNARY(log) UNARY(log1p) UNARY(erf) UNARY(erfc)
UNARY(sin) UNARY(cos) UNARY(tan) UNARY(asin) UNARY(acos) UNARY(atan)
UNARY(asinh) UNARY(acosh) UNARY(atanh)
SCALAR_ONLY(lgamma) SCALAR_ONLY(tgamma)
BINARY(pow) BINARY(atan2) BINARY(hypot)

ROUTINE bool lt(real a, real b) { return a < b; }
ROUTINE bool le(real a, real b) { return a <= b; }
ROUTINE bool eq(real a, real b) { return a == b; }
ROUTINE bool ne(real a, real b) { return a != b; }
ROUTINE bool both(bool a, bool b) { return a & b; }
ROUTINE bool either(bool a, bool b) { return a | b; }
ROUTINE bool invert(bool a) { return !a; }
ROUTINE real where(bool m, real a, real b) { return m ? a : b; }
ROUTINE real larger(real a, real b) { return a > b ? a : b; }
ROUTINE real smaller(real a, real b) { return a < b ? a : b; }
ROUTINE real peak(real peak, real a) { return larger(abs(a), peak); }

template <class M, class T> ROUTINE T zero_where(M m, T a) { return where(m, T{}, a); }

// As NumPy's: a NaN on either side is the result.
template <class T> ROUTINE T maximum(T a, T b) { return where(either(lt(b, a), ne(a, a)), a, b); }
template <class T> ROUTINE T minimum(T a, T b) { return where(either(lt(a, b), ne(a, a)), a, b); }

template <class T> ROUTINE T xlogy(T a, T b) { return where(both(eq(a, T{}), eq(b, b)), T{}, a * log(b)); }

// A quotient can be rounded up to a whole number. The exact remainder then has the wrong sign.
template <class T> ROUTINE T remainder_of(T a, T b, T quotient) { return where(eq(quotient, T{}), a, fma(-quotient, b, a)); }
template <class T> ROUTINE T floordiv(T a, T b) {
  const T quotient = floor(a / b), left = remainder_of(a, b, quotient);
  return where(lt(where(lt(b, T{}), -left, left), T{}), quotient - wide<T>(real(1)), quotient);
}
template <class T> ROUTINE T mod(T a, T b) { return remainder_of(a, b, floordiv(a, b)); }
}  // namespace op

ROUTINE bool some(bool m) { return m; }  // `any` is a name of nvcc's
ROUTINE real lookup(const real* table, Offset size, real at) { return table[at > 0 && at < real(size) ? Offset(at) : 0]; }

#define REDUCTION(Name, identity, joined) \
  struct Name { \
    static METHOD real start() { return identity; } \
    template <class T> static METHOD T join(T a, T b) { return joined; } \
  };
REDUCTION(Sum, real(0), a + b)
REDUCTION(Product, real(1), a * b)
REDUCTION(Maximum, -infinity(), op::maximum(a, b))
REDUCTION(Peak, real(0), op::peak(a, b))

// A reduction in several partial results that take turns, so that no step waits for the one before.
template <class Op, class T, int Count> struct Chain {
  enum { LINKS = Count < MOST_LINKS ? Count : MOST_LINKS };
  T a = wide<T>(Op::start()), b = a, c = a, d = a;
  METHOD void push(T last) {
    if constexpr (LINKS == 1) a = last;
    else if constexpr (LINKS == 2) a = b, b = last;
    else a = b, b = c, c = d, d = last;
  }
  METHOD void take(T u) { push(Op::join(a, u)); }
  METHOD void take(T u, T v) { push(op::fma(u, v, a)); }
  template <class... More> METHOD void take_at(Offset, More... addends) { take(addends...); }
  METHOD T result() const { return LINKS == 1 ? a : LINKS == 2 ? Op::join(a, b) : Op::join(Op::join(a, b), Op::join(c, d)); }
};

// One worker's part of a loop. A worker is a CPU's core or a GPU's warp.
struct Share { Offset rank, size; };

// A worker's trips, and its share of each. Only with `Divisible` do several workers take one trip.
struct Rows { Offset next, stop, step; Share inner; };
template <bool Divisible> ROUTINE Rows rows(Share share, Offset start, Offset stop) {
  const Offset count = stop - start;
  if (share.size == 1 || count <= 0) return {start, stop, 1, {0, 1}};
  if (Divisible && share.size >= 2 * count) {
    const Offset each = share.size / count;
    return {start + share.rank / each, stop, count, {share.rank % each, each}};
  }
  if (INTERLEAVED) return {start + share.rank, stop, share.size, {0, 1}};
  return {start + count * share.rank / share.size, start + count * (share.rank + 1) / share.size, 1, {0, 1}};
}
#define FOR_ROWS(counter, own, divisible, share, first, last) \
  if (const Rows r = rows<divisible>(share, first, last); true) \
    if (const Share own = r.inner; (void)own, true) ROLLED for (Offset counter = r.next; counter < r.stop; counter += r.step)

// The mask of statements that every lane runs.
struct Always {};
template <class T> ROUTINE void assign(T& target, Always, T value) { target = value; }
ROUTINE void assign(real& target, bool, real value) { target = value; }

template <int P, int R, class Pointer> ROUTINE auto load(Pointer from, Offset j) { return from[P * j + R]; }
template <int P> ROUTINE void prefetch(const real*, Offset) {}
template <class At> ROUTINE auto gather(Offset j, At at) { return at(j); }
// A loop whose trips each have two halves. The first half of one is made before the second of the one before.
template <class T, int Count> struct Early { T value[Count]; };
template <class At, class First, class Second> ROUTINE void staggered(Offset start, Offset stop, Offset step, First first, Second second) {
  if (start >= stop) return;
  auto next = first(At{start});
  ROLLED for (Offset j = start; j < stop; j += step) {
    const auto present = next;
    next = first(At{j + step < stop ? j + step : j});
    second(At{j}, present);
  }
}

template <class T> struct Pair { T a, b; };
template <class At> ROUTINE Pair<real> gather_pair(Offset j, At at) { return {at(j)[0], at(j)[1]}; }
ROUTINE Offset clamp(Offset at, Offset length) { return at < 0 ? 0 : at < length ? at : length - 1; }

template <class T, class On, class... V> ROUTINE void put(T* to, On on, V... values) { (assign(*to++, on, T(values)), ...); }
template <class T, class... V> ROUTINE void add_to(T* to, V... values) { ((*to = *to + T(values), ++to), ...); }
template <class T, class... P> ROUTINE void add_products(T* to, P... pairs) { ((*to = op::fma(pairs.a, pairs.b, *to), ++to), ...); }
template <class T, class On, class... V> ROUTINE void store(T* to, Offset j, On on, V... values) {
  put(to + Offset(sizeof...(V)) * j, on, values...);
}
template <bool Add, class At, class... V> ROUTINE void scatter(Offset j, At at, V... values) {
  if (Add) add_to(at(j), values...); else put(at(j), Always(), values...);
}
