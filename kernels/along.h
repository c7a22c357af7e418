// One lane per core, with vectors along its arrays. What does not fill a vector is done by scalars.
typedef real Lane;
typedef bool Mask;
struct Wide { Offset j; };
struct Partly : Wide { VecMask counts; };
template <class At> struct ElementAt { typedef real Type; };
template <> struct ElementAt<const Wide> { typedef Vec Type; };
template <> struct ElementAt<const Partly> { typedef Vec Type; };
template <class At> using Element = typename ElementAt<At>::Type;

// Narrows a loop to one worker's part, which begins at a multiple of W. Returns whether there is any.
ROUTINE bool narrow(Share share, Offset& start, Offset& stop) {
  if (share.size == 1) return true;
  const Offset length = stop - start, begin = start;
  if (share.rank > 0) start = (begin + length * share.rank / share.size + W - 1) / W * W;
  if (share.rank + 1 < share.size) stop = (begin + length * (share.rank + 1) / share.size + W - 1) / W * W;
  if (stop > begin + length) stop = begin + length;
  return start < stop;
}

template <class Body> ROUTINE void each(Share share, Offset start, Offset stop, Body body) {
  if (!narrow(share, start, stop)) return;
  const Offset first = stop - start > 32 * W ? (start + W - 1) / W * W : start;
  const Offset last = first + (stop - first) / W * W;
  for (Offset j = first; j < last; j += W) body(Wide{j});
  ROLLED for (Offset j = start + (last - first); j < stop; ++j) body(j < last ? j - (last - first) : j);
}
// For a loop of at least W trips that may be made twice. In its last vector, only the new trips count.
template <class Body> ROUTINE void each_whole(Share share, Offset start, Offset stop, Body body) {
  const Offset latest = stop - W;
  if (!narrow(share, start, stop)) return;
  Offset j = start;
  for (; j + W <= stop; j += W) body(Wide{j});
  const Offset first = j < latest ? j : latest;
  if (j < stop) body(Partly{{first}, mask_of(((1u << (stop - j)) - 1) << (j - first))});
}
template <class First, class Second> ROUTINE void each_ahead(Offset start, Offset stop, First first, Second second) {
  const Offset last = start + (stop - start) / W * W;
  staggered<Wide>(start, last, W, first, second);
  ROLLED for (Offset j = last; j < stop; ++j) second(j, first(j));
}

template <int... E> struct Elements {};
template <int N, int... E> struct Count : Count<N - 1, N - 1, E...> {};
template <int... E> struct Count<0, E...> { typedef Elements<E...> Type; };

// Element e of the result is element From::at(e) of the P vectors laid end to end.
template <class From, int P, int... E> ROUTINE Vec pick(const Vec* v, Elements<E...> all) {
  if constexpr (P == 1) {
    return v[0];
  } else {
    const Vec head = pick<From, P - 1>(v, all);
#define SOURCE(e) (From::at(e) / W == P - 1 ? W + From::at(e) % W : P == 2 ? From::at(e) % W : e)
#if __has_builtin(__builtin_shufflevector)
    return __builtin_shufflevector(head, v[P - 1], SOURCE(E)...);
#else
    return __builtin_shuffle(head, v[P - 1], VecBits{SOURCE(E)...});
#endif
  }
}
template <int P, int R> struct Phase { static constexpr int at(int e) { return e * P + R; } };
template <int P, int Q> struct Woven { static constexpr int at(int e) { return (Q * W + e) % P * W + (Q * W + e) / P; } };

template <int Gap> struct Swapped { static constexpr int at(int e) { return e ^ Gap; } };
template <class Op, int Gap = W / 2> ROUTINE real across(Vec a) {
  const Vec v[2] = {a, a};
  if constexpr (Gap == 0) return a[0];
  else return across<Op, Gap / 2>(Op::join(a, pick<Swapped<Gap>, 2>(v, typename Count<W>::Type())));
}

template <int P, int R> ROUTINE Vec load(const real* from, Wide at) {
  Vec v[P];
  UNROLL for (int q = 0; q < P; ++q) v[q] = *reinterpret_cast<const LooseVec*>(from + P * at.j + q * W);
  return pick<Phase<P, R>, P>(v, typename Count<W>::Type());
}
template <int P> ROUTINE void prefetch(const real* from, Wide at) { __builtin_prefetch(from + P * at.j, 0, 2); }
template <int P, int... Q> ROUTINE void weave(real* to, const Vec* v, Elements<Q...>) {
  ((*reinterpret_cast<LooseVec*>(to + Q * W) = pick<Woven<P, Q>, P>(v, typename Count<W>::Type())), ...);
}
template <class On, class... V> ROUTINE void store(real* to, Wide at, On, V... values) {
  constexpr int P = sizeof...(V);
  const Vec v[P] = {values...};
  weave<P>(to + P * at.j, v, typename Count<P>::Type());
}
template <class At, int... E> ROUTINE Vec gather(Offset j, At at, Elements<E...>) { return Vec{at(j + E)...}; }
template <class At> ROUTINE Vec gather(Wide first, At at) { return gather(first.j, at, typename Count<W>::Type()); }

// The two coordinates of a point move together. One vector holds the even trips' pairs, and another the odd.
#if __has_builtin(__builtin_shufflevector)
typedef real Two __attribute__((vector_size(2 * sizeof(real)), aligned(sizeof(real))));
template <int Odd> struct Paired { static constexpr int at(int e) { return e % 2 * W + e / 2 * 2 + Odd; } };
template <int Odd> ROUTINE Vec paired(Vec a, Vec b) {
  const Vec v[2] = {a, b};
  return pick<Paired<Odd>, 2>(v, typename Count<W>::Type());
}
template <class At, int... E> ROUTINE auto pairs_from(Offset j, At at, Elements<E...>) {
  constexpr int HALF = sizeof...(E) / 2;
  if constexpr (HALF == 1) return *reinterpret_cast<const Two*>(at(j));
  else return __builtin_shufflevector(pairs_from(j, at, typename Count<HALF>::Type()), pairs_from(j + HALF, at, typename Count<HALF>::Type()), E...);
}
template <class At> ROUTINE Pair<Vec> gather_pair(Wide first, At at) {
  const Vec even = pairs_from(first.j, at, typename Count<W>::Type()), odd = pairs_from(first.j + 1, at, typename Count<W>::Type());
  return {paired<0>(even, odd), paired<1>(even, odd)};
}
template <bool Add, int... E> ROUTINE void scatter_from(real* const* to, int first, Elements<E...>, Vec a, Vec b) {
  const Vec v[2] = {paired<0>(a, b), paired<1>(a, b)};
  const auto write = [](Two& target, Two value) LAMBDA { target = Add ? target + value : value; };
  (write(*reinterpret_cast<Two*>(to[E] + first), __builtin_shufflevector(v[E % 2], v[E % 2], E / 2 * 2, E / 2 * 2 + 1)), ...);
}
#else
template <class At> ROUTINE Pair<Vec> gather_pair(Wide first, At at) {
  return {gather(first, [&](Offset j) LAMBDA { return at(j)[0]; }), gather(first, [&](Offset j) LAMBDA { return at(j)[1]; })};
}
#endif
template <bool Add, int... E> ROUTINE void scatter_from(real* const* to, int first, Elements<E...>, Vec a) {
  ((to[E][first] = Add ? to[E][first] + a[E] : a[E]), ...);
}
template <bool Add, int... E, class... V> ROUTINE void scatter_from(real* const* to, int first, Elements<E...> all, Vec a, Vec b, V... rest) {
  if constexpr (sizeof...(V) == 0) {
    scatter_from<Add>(to, first, all, a), scatter_from<Add>(to, first + 1, all, b);
  } else {
    scatter_from<Add>(to, first, all, a, b), scatter_from<Add>(to, first + 2, all, rest...);
  }
}
template <bool Add, class At, int... E, class... V> ROUTINE void scatter(Offset j, At at, Elements<E...> all, V... values) {
  real* const to[W] = {at(j + E)...};
  if (Add && to[0] == to[W - 1] && ((to[E] == to[0]) && ...)) add_to(to[0], across<Sum>(values)...);  // one wait, not W
  else scatter_from<Add>(to, 0, all, values...);
}
template <bool Add, class At, class... V> ROUTINE void scatter(Wide first, At at, V... values) {
  scatter<Add>(first.j, at, typename Count<W>::Type(), values...);
}

ROUTINE Vec position(Offset offset, Offset stride, Wide at) {
  Vec steps{};
  UNROLL for (int e = 0; e < W; ++e) steps[e] = real(e);
  return steps * real(stride) + real(offset + stride * at.j);
}
ROUTINE real position(Offset offset, Offset stride, Offset j) { return real(offset + stride * j); }

template <class Op, int Links> struct Total {
  Chain<Op, Vec, Links> vector;
  Chain<Op, real, 1> scalar;
  template <class... More> METHOD void take(Vec a, More... b) { vector.take(a, b...); }
  template <class... More> METHOD void take(real a, More... b) { scalar.take(a, b...); }
  template <class... More> METHOD void take_at(Wide, Vec a, More... b) { take(a, b...); }
  template <class... More> METHOD void take_at(Partly at, Vec a, More... b) {
    take(op::where(at.counts, (a * ... * b), wide<Vec>(Op::start())));
  }
  METHOD real result() const { return Op::join(across<Op>(vector.result()), scalar.result()); }
};
template <class Op, int Links> using Across = Total<Op, Links>;
template <int... K, class... T> ROUTINE void reduce(real* to, const T&... totals) { ((to[K] = totals.result()), ...); }

// A team of one.
ROUTINE Share team() { return {0, 1}; }
ROUTINE Share workers() { return {0, 1}; }
ROUTINE bool leads() { return true; }
ROUTINE void barrier() {}
ROUTINE void sync_worker() {}
ROUTINE Size from_leader(Size value) { return value; }
//@ include running.h
