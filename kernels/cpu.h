// The CPU: vector types, their arithmetic, and loops. Only compiler built-ins are used, because
// system headers would double the compile time.

#define ROUTINE static inline __attribute__((always_inline))
#define METHOD inline __attribute__((always_inline))
#define LAMBDA __attribute__((always_inline))
#define KERNEL extern "C" __attribute__((visibility("default")))
#define UNROLL _Pragma("GCC unroll 16")
#define ROLLED _Pragma("GCC unroll 1")
#ifndef __has_builtin
#define __has_builtin(name) 0
#endif

#if defined(__AVX512F__) && defined(__AVX512DQ__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#if DOUBLE
#define BY_TYPE(wide, narrow) wide
typedef long long Bits;
#else
#define BY_TYPE(wide, narrow) narrow
typedef int Bits;
#endif

enum { W = VECTOR_BYTES / sizeof(real) };
typedef real Vec __attribute__((vector_size(VECTOR_BYTES)));
typedef real LooseVec __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real))));
typedef Bits VecBits __attribute__((vector_size(VECTOR_BYTES)));

ROUTINE real infinity() { return real(__builtin_inf()); }
ROUTINE real not_a_number() { return real(__builtin_nan("")); }

#define WIDE(T, number) ((number) - T{})
template <class T> ROUTINE T wide(real a) { return WIDE(T, a); }
template <class T> ROUTINE T wide(Vec a) { return a; }

// Masks. GCC keeps AVX-512 masks in mask registers only when they are spelled as such.
#if VECTOR_BYTES == 64 && !defined(__clang__)
struct VecMask { BY_TYPE(unsigned char, unsigned short) bits; };
#define COMPARE(a, relation, code, b) \
  VecMask{BY_TYPE(__builtin_ia32_cmppd512_mask, __builtin_ia32_cmpps512_mask)(a, b, code, -1, 4)}
ROUTINE unsigned bits_of(VecMask m) { return m.bits; }
ROUTINE VecMask mask_of(unsigned bits) { return {decltype(VecMask::bits)(bits)}; }
namespace op {
ROUTINE VecMask both(VecMask a, VecMask b) { return mask_of(a.bits & b.bits); }
ROUTINE VecMask either(VecMask a, VecMask b) { return mask_of(a.bits | b.bits); }
ROUTINE VecMask invert(VecMask a) { return mask_of(~a.bits); }
ROUTINE Vec where(VecMask m, Vec a, Vec b) {
  return BY_TYPE(__builtin_ia32_blendmpd_512_mask, __builtin_ia32_blendmps_512_mask)(b, a, m.bits);
}
}  // namespace op
#else
typedef VecBits VecMask;
#define COMPARE(a, relation, code, b) VecMask(a relation b)
ROUTINE unsigned bits_of(VecMask m) {
#if VECTOR_BYTES == 32
  return BY_TYPE(__builtin_ia32_movmskpd256, __builtin_ia32_movmskps256)(Vec(m));
#elif VECTOR_BYTES == 64 && __has_builtin(__builtin_ia32_cvtq2mask512)
  return BY_TYPE(__builtin_ia32_cvtq2mask512, __builtin_ia32_cvtd2mask512)(m);
#else
  unsigned bits = 0;
  UNROLL for (int e = 0; e < W; ++e) bits |= unsigned(m[e] & 1) << e;
  return bits;
#endif
}
ROUTINE VecMask mask_of(unsigned bits) {
  VecMask flags{};
  UNROLL for (int e = 0; e < W; ++e) flags[e] = Bits(1) << e;
  return VecMask((flags & Bits(bits)) != 0);
}
namespace op {
ROUTINE VecMask both(VecMask a, VecMask b) { return a & b; }
ROUTINE VecMask either(VecMask a, VecMask b) { return a | b; }
ROUTINE VecMask invert(VecMask a) { return ~a; }
ROUTINE Vec where(VecMask m, Vec a, Vec b) { return Vec((VecBits(a) & m) | (VecBits(b) & ~m)); }
}  // namespace op
#endif

// The maths library: glibc's vector routines where they exist, else one element at a time.
#if VECTOR_BYTES == 64
#define VECTOR_NAME(args, name) BY_TYPE("_ZGVeN8" args "_" #name, "_ZGVeN16" args "_" #name "f")
#elif VECTOR_BYTES == 32
#define VECTOR_NAME(args, name) BY_TYPE("_ZGVdN4" args "_" #name, "_ZGVdN8" args "_" #name "f")
#else
#define VECTOR_NAME(args, name) BY_TYPE("_ZGVbN2" args "_" #name, "_ZGVbN4" args "_" #name "f")
#endif
#define SCALAR(name) BY_TYPE(__builtin_##name, __builtin_##name##f)
#define BY_ELEMENT(call) { Vec r{}; for (int e = 0; e < W; ++e) r[e] = call; return r; }
#ifdef GPUCG_VECTOR_MATHS
#define VECTOR_1(name) Vec name(Vec) __asm__(VECTOR_NAME("v", name)) __attribute__((const));
#define VECTOR_2(name) Vec name(Vec, Vec) __asm__(VECTOR_NAME("vv", name)) __attribute__((const));
#else
#define VECTOR_1(name) static inline Vec name(Vec a) BY_ELEMENT(name(a[e]))
#define VECTOR_2(name) static inline Vec name(Vec a, Vec b) BY_ELEMENT(name(a[e], b[e]))
#endif
#define UNARY(name) ROUTINE real name(real a) { return SCALAR(name)(a); } VECTOR_1(name) TWIN_1(Twin, name, Twin)
#define BINARY(name) ROUTINE real name(real a, real b) { return SCALAR(name)(a, b); } VECTOR_2(name) TWIN_2(Twin, name, Twin)

namespace op {
ROUTINE VecMask lt(Vec a, Vec b) { return COMPARE(a, <, 17, b); }
ROUTINE VecMask le(Vec a, Vec b) { return COMPARE(a, <=, 18, b); }
ROUTINE VecMask eq(Vec a, Vec b) { return COMPARE(a, ==, 0, b); }
ROUTINE VecMask ne(Vec a, Vec b) { return COMPARE(a, !=, 4, b); }

ROUTINE real abs(real a) { return SCALAR(fabs)(a); }
ROUTINE real sqrt(real a) { return SCALAR(sqrt)(a); }
ROUTINE real floor(real a) { return SCALAR(floor)(a); }
ROUTINE real rint(real a) { return SCALAR(rint)(a); }
ROUTINE Vec abs(Vec a) { return Vec(VecBits(a) & ~VecBits(-Vec{})); }
ROUTINE Vec floor(Vec a) BY_ELEMENT(floor(a[e]))
ROUTINE Vec rint(Vec a) BY_ELEMENT(rint(a[e]))
ROUTINE Vec sqrt(Vec a) {
#if VECTOR_BYTES == 64 && !defined(__clang__)
  return BY_TYPE(__builtin_ia32_sqrtpd512_mask, __builtin_ia32_sqrtps512_mask)(a, a, -1, 4);
#elif VECTOR_BYTES == 32 && !defined(__clang__)
  return BY_TYPE(__builtin_ia32_sqrtpd256, __builtin_ia32_sqrtps256)(a);
#else
  BY_ELEMENT(sqrt(a[e]))
#endif
}

// Products are fused only where the source says so; the compiler may not choose.
#if defined(__FMA__) || defined(__aarch64__)
ROUTINE real fma(real a, real b, real c) { return SCALAR(fma)(a, b, c); }
ROUTINE Vec fma(Vec a, Vec b, Vec c) {
#if __has_builtin(__builtin_elementwise_fma)
  return __builtin_elementwise_fma(a, b, c);
#elif VECTOR_BYTES == 64
  return BY_TYPE(__builtin_ia32_vfmaddpd512_mask, __builtin_ia32_vfmaddps512_mask)(a, b, c, -1, 4);
#elif VECTOR_BYTES == 32
  return BY_TYPE(__builtin_ia32_vfmaddpd256, __builtin_ia32_vfmaddps256)(a, b, c);
#else
  BY_ELEMENT(fma(a[e], b[e], c[e]))
#endif
}
#else
template <class T> ROUTINE T fma(T a, T b, T c) { return a * b + c; }
#endif

// The larger of a peak and a magnitude; a NaN leaves the peak as it is.
ROUTINE Vec peak(Vec peak, Vec a) {
#if VECTOR_BYTES == 64 && !defined(__clang__)
  return BY_TYPE(__builtin_ia32_maxpd512_mask, __builtin_ia32_maxps512_mask)(abs(a), peak, peak, -1, 4);
#else
  return where(lt(peak, abs(a)), abs(a), peak);
#endif
}
}  // namespace op

template <class T> ROUTINE T claim(T* counter) { return __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED); }

ROUTINE bool any(VecMask m) { return bits_of(m) != 0; }
ROUTINE void assign(Vec& target, VecMask on, Vec value) {
#if VECTOR_BYTES == 64 && !defined(__clang__)
  BY_TYPE(__builtin_ia32_storeapd512_mask, __builtin_ia32_storeaps512_mask)(&target, value, on.bits);
#else
  target = op::where(on, value, target);
#endif
}

//@ include twin.h
//@ include common.h

#if PACKED
// One lane per vector element. Loops are sequential.
#if TWIN
typedef Twin Lane;
typedef TwinMask Mask;
ROUTINE Mask lanes_of(unsigned bits) { return {mask_of(bits), mask_of(bits >> W)}; }
#else
typedef Vec Lane;
typedef VecMask Mask;
ROUTINE Mask lanes_of(unsigned bits) { return mask_of(bits); }
#endif
ROUTINE real get(const Lane& lanes, int e) { return reinterpret_cast<const real*>(&lanes)[e]; }
ROUTINE void set(Lane& lanes, int e, real value) { reinterpret_cast<real*>(&lanes)[e] = value; }
ROUTINE int lowest_bit(unsigned bits) { return __builtin_ctz(bits); }
//@ include sequential.h

#else
// One lane per core, with vectors along n. What does not fill a vector is done by scalars.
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
template <class Body> ROUTINE void each_few(Share share, Size start, Size stop, Body body) {
  if (share.rank == 0) ROLLED for (Size j = start; j < stop; ++j) body(j);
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
template <int P, int... Q> ROUTINE void weave(real* to, const Vec* v, Elements<Q...>) {
  ((*reinterpret_cast<LooseVec*>(to + Q * W) = pick<Woven<P, Q>, P>(v, typename Count<W>::Type())), ...);
}
template <class On, class... V> ROUTINE void store(real* to, Wide at, On, V... values) {
  constexpr int P = sizeof...(V);
  const Vec v[P] = {values...};
  weave<P>(to + P * at.j, v, typename Count<P>::Type());
}
ROUTINE Vec gather(const real* from, Size stride, Wide at) BY_ELEMENT(from[stride * (at.j + e)])
ROUTINE Vec lookup(const real* from, const Size* table, Size stride, Wide at) BY_ELEMENT(from[table[stride * (at.j + e)]])
ROUTINE Vec position(Size offset, Size stride, Wide at) {
  Vec steps{};
  UNROLL for (int e = 0; e < W; ++e) steps[e] = real(e);
  return steps * real(stride) + real(offset + stride * at.j);
}
ROUTINE real position(Size offset, Size stride, Size j) { return real(offset + stride * j); }

template <class Op> struct Total {
  Vec vector = wide<Vec>(Op::start());
  real scalar = Op::start();
  METHOD void take(Vec a) { vector = Op::join(vector, a); }
  METHOD void take(real a) { scalar = Op::join(scalar, a); }
  METHOD void take(Vec a, Vec b) { vector = op::fma(a, b, vector); }
  METHOD void take(real a, real b) { scalar = op::fma(a, b, scalar); }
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
  METHOD real result() const { return Op::join(halve<W / 2>(vector, typename Count<W>::Type()), scalar); }
};

// A team of one.
ROUTINE Share team() { return {0, 1}; }
ROUTINE void barrier() {}
ROUTINE Size from_leader(Size value) { return value; }
//@ include scan.h
#endif
