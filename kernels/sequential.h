// Passes for a worker that runs each loop from end to end.

template <class At> using Element = Lane;

template <class Body> ROUTINE void each(Share, Size start, Size stop, Body body) {
  ROLLED for (Size j = start; j < stop; ++j) body(j);
}
template <class Body> ROUTINE void each_few(Share, Size start, Size stop, Body body) {
  UNROLL for (Size j = start; j < stop; ++j) body(j);
}
ROUTINE Lane position(Size offset, Size stride, Size j) { return wide<Lane>(real(offset + stride * j)); }

template <class Op> struct Total {
  Lane total = wide<Lane>(Op::start());
  METHOD void take(Lane a) { total = Op::join(total, a); }
  METHOD void take(Lane a, Lane b) { total = op::fma(a, b, total); }
  METHOD Lane result() const { return total; }
};
//@ include scan.h
