// A loop with more sums than registers runs in stages, each over a stretch of its trips.

enum { STRETCH = sizeof(Lane) < sizeof(Vec) ? 32 * W : 32 };
#define FOR_STRETCHES(share, first, last) \
  FOR_ROWS(stretch, whole, false, share, 0, ((last) - (first) + STRETCH - 1) / STRETCH) \
    if (const Offset from = (first) + stretch * STRETCH, to = from + STRETCH < (last) ? from + STRETCH : (last); true)
#define KEPT_ROWS(name, count) alignas(Vec) Lane name[count][STRETCH]
#define ROWWISE(name, row, count) \
  rowwise::name(reinterpret_cast<Vec*>(row), Offset(((count) * sizeof(Lane) + sizeof(Vec) - 1) / sizeof(Vec)))
ROUTINE Offset shifted(Offset j, Offset by) { return j + by; }
#if !PACKED
ROUTINE Wide shifted(Wide at, Offset by) { return {at.j + by}; }
#endif

// exp and log of a whole row of vectors, in place. Each is one long chain of dependent instructions, so several go
// abreast, which takes a third of the library's time. The polynomials interpolate at Chebyshev's points.

namespace rowwise {
constexpr int FRACTION = BY_TYPE(52, 23), ABREAST = 4;
typedef BY_TYPE(unsigned long long, unsigned) Word __attribute__((vector_size(VECTOR_BYTES)));
ROUTINE Vec every(double number) { return wide<Vec>(real(number)); }

#define EACH UNROLL for (int i = 0; i < ABREAST; ++i)
#define OWN(row) row[j + i < count ? j + i : count - 1]
template <class... More> ROUTINE void horner(Vec* p, const Vec* x, double first, More... more) {
  EACH p[i] = every(first);
  ([&](double next) LAMBDA { EACH p[i] = op::fma(p[i], x[i], every(next)); }(more), ...);
}

// a = k·ln 2 + r. The power of two goes in as two halves, so that overflow and underflow come out by themselves.
APART void exp(Vec* row, Offset count) {
  const Vec rounder = every(1.5 * (1LL << FRACTION));
  ROLLED for (Offset j = 0; j < count; j += ABREAST) {
    Vec r[ABREAST], k[ABREAST], p[ABREAST];
    EACH r[i] = op::larger(every(BY_TYPE(-746, -105)), op::smaller(every(BY_TYPE(710, 89)), OWN(row)));
    EACH k[i] = op::fma(r[i], every(1.4426950408889634), rounder);
    EACH r[i] = op::fma(k[i] - rounder, every(-0.693145751953125), r[i]);
    EACH r[i] = op::fma(k[i] - rounder, every(-1.428606820309417e-06), r[i]);
#if DOUBLE
    horner(p, r, 2.510038549551032e-08, 2.7620088445409746e-07, 2.7557268459997064e-06, 2.4801521295954376e-05,
           0.00019841269863053618, 0.0013888888917213717, 0.008333333333330062, 0.04166666666662413,
           0.16666666666666669, 0.5000000000000001, 1.0, 1.0);
#else
    horner(p, r, 0.00019890991, 0.001393365, 0.008333311, 0.041666465, 0.16666667, 0.5, 1.0, 1.0);
#endif
    EACH {
      const Word one = Word(every(1)), half = Word(k[i]) >> 1 << FRACTION;
      OWN(row) = p[i] * Vec(one + half) * Vec(one + ((Word(k[i]) << FRACTION) - half));
    }
  }
}

// a = 2^k·m with m near 1, and log m = 2·atanh(s). What is not a normal positive number is left to the library.
APART void log(Vec* row, Offset count) {
  const Word one = Word(every(1)), rounder = Word(every(1LL << FRACTION));
  const auto is_odd = [](Vec a) LAMBDA {
    return op::invert(op::both(op::le(every(BY_TYPE(__DBL_MIN__, __FLT_MIN__)), a), op::lt(a, every(infinity()))));
  };
  const auto exponent = [&](Vec a) LAMBDA { return (Word(a) + (one - Word(every(0.7071067811865476)))) >> FRACTION; };
  ROLLED for (Offset j = 0; j < count; j += ABREAST) {
    Vec s[ABREAST], z[ABREAST], p[ABREAST];
    unsigned odd = 0;
    EACH odd |= bits_of(is_odd(OWN(row)));
    EACH s[i] = Vec(Word(OWN(row)) - (exponent(OWN(row)) << FRACTION) + one);
    EACH s[i] = (s[i] - real(1)) / (s[i] + real(1));
    EACH z[i] = s[i] * s[i];
#if DOUBLE
    horner(p, z, 0.14617807153417323, 0.15331611722055008, 0.1818289243253687, 0.22222211089379496,
           0.28571428626253836, 0.3999999999989889, 0.666666666666667, 2.0);
#else
    horner(p, z, 0.29580986, 0.39988758, 0.66666685, 2.0);
#endif
    EACH z[i] = Vec(exponent(OWN(row)) | rounder) - every((1LL << FRACTION) + BY_TYPE(1023, 127));
    EACH p[i] = op::fma(z[i], every(0.6931471805599453), s[i] * p[i]);
    if (SELDOM(odd)) EACH p[i] = op::where(is_odd(OWN(row)), op::log(OWN(row)), p[i]);
    EACH OWN(row) = p[i];
  }
}
#undef EACH
#undef OWN
}  // namespace rowwise
