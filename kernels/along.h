// One lane per core, with vectors along its arrays. What does not fill a vector is done by scalars.
typedef real Lane;
typedef bool Mask;
struct Wide { Size j; };
template <class At> struct ElementAt { typedef real Type; };
template <> struct ElementAt<const Wide> { typedef Vec Type; };
template <class At> using Element = typename ElementAt<At>::Type;

template <class Body> ROUTINE void each(Share share, Size start, Size stop, Body body) {
  if (share.size > 1) {
    const Size length = stop - start, begin = start;
    if (share.rank > 0) start = (begin + length * share.rank / share.size + W - 1) / W * W;
    if (share.rank + 1 < share.size) stop = (begin + length * (share.rank + 1) / share.size + W - 1) / W * W;
    if (stop > begin + length) stop = begin + length;
    if (start >= stop) return;
  }
  const Size first = stop - start > 32 * W ? (start + W - 1) / W * W : start;
  const Size last = first + (stop - first) / W * W;
  for (Size j = first; j < last; j += W) body(Wide{j});
  ROLLED for (Size j = start + (last - first); j < stop; ++j) body(j < last ? j - (last - first) : j);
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
template <class At, int... E> ROUTINE Vec gather(Size j, At at, Elements<E...>) { return Vec{at(j + E)...}; }
template <class At> ROUTINE Vec gather(Wide first, At at) { return gather(first.j, at, typename Count<W>::Type()); }
template <bool Add, class At, class... V> ROUTINE void scatter(Wide first, At at, V... values) {
  UNROLL for (int e = 0; e < W; ++e) scatter<Add>(first.j + e, at, values[e]...);
}
ROUTINE Vec position(Size offset, Size stride, Wide at) {
  Vec steps{};
  UNROLL for (int e = 0; e < W; ++e) steps[e] = real(e);
  return steps * real(stride) + real(offset + stride * at.j);
}
ROUTINE real position(Size offset, Size stride, Size j) { return real(offset + stride * j); }

template <class Op, int Links> struct Total {
  Chain<Op, Vec, Links> vector;
  Chain<Op, real, 1> scalar;
  template <class... More> METHOD void take(Vec a, More... b) { vector.take(a, b...); }
  template <class... More> METHOD void take(real a, More... b) { scalar.take(a, b...); }
  template <int Gap, int... E> static METHOD real halve(Vec v, Elements<E...> all) {
    if constexpr (Gap == 0) {
      return v[0];
    } else {
#if __has_builtin(__builtin_shufflevector)
      return halve<Gap / 2>(Op::join(v, Vec(__builtin_shufflevector(v, v, (E ^ Gap)...))), all);
#else
      return halve<Gap / 2>(Op::join(v, __builtin_shuffle(v, VecBits{(E ^ Gap)...})), all);
#endif
    }
  }
  METHOD real result() const { return Op::join(halve<W / 2>(vector.result(), typename Count<W>::Type()), scalar.result()); }
};
template <class Op, int Links> using Across = Total<Op, Links>;

// A team of one.
ROUTINE Share team() { return {0, 1}; }
ROUTINE Share workers() { return {0, 1}; }
ROUTINE bool leads() { return true; }
ROUTINE void barrier() {}
ROUTINE void sync_worker() {}
ROUTINE Size from_leader(Size value) { return value; }
//@ include running.h
