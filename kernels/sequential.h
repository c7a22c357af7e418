// Passes for a worker that runs each loop from end to end.

template <class At> using Element = Lane;

template <class Body> ROUTINE void each(Share, Size start, Size stop, Body body) {
  ROLLED for (Size j = start; j < stop; ++j) body(j);
}
template <class First, class Second> ROUTINE void each_ahead(Size start, Size stop, First first, Second second) {
  staggered<Size>(start, stop, 1, first, second);
}
ROUTINE Lane position(Size offset, Size stride, Size j) { return wide<Lane>(real(offset + stride * j)); }

template <class Op, int Count> using Total = Chain<Op, Lane, Count>;
//@ include running.h
