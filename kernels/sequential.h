// Passes for a worker that runs each loop from end to end.

template <class At> using Element = Lane;

template <class Body> ROUTINE void each(Share, Offset start, Offset stop, Body body) {
  ROLLED for (Offset j = start; j < stop; ++j) body(j);
}
template <class First, class Second> ROUTINE void each_ahead(Offset start, Offset stop, First first, Second second) {
  staggered<Offset>(start, stop, 1, first, second);
}
ROUTINE Lane position(Offset offset, Offset stride, Offset j) { return wide<Lane>(real(offset + stride * j)); }

template <class Op, int Count> using Total = Chain<Op, Lane, Count>;
template <int... K, class... T> ROUTINE void reduce(Lane* to, const T&... totals) { ((to[K] = totals.result()), ...); }
//@ include running.h
