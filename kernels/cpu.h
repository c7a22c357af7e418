// The CPU: vector types, their arithmetic, and loops. Only compiler built-ins are used, because
// system headers would double the compile time.

#define ROUTINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline))
#define METHOD inline __attribute__((always_inline))
#define LAMBDA __attribute__((always_inline))
#define KERNEL extern "C" __attribute__((visibility("default")))
#define UNROLL _Pragma("GCC unroll 16")
#define ROLLED _Pragma("GCC unroll 1")
#define SELDOM(condition) __builtin_expect(condition, 0)
#define RARE_LOOPS APART
#define RARE_UNROLL ROLLED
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

enum { W = VECTOR_BYTES / sizeof(real), MOST_LINKS = 4, INTERLEAVED = false };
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
ROUTINE Vec zero_where(VecMask m, Vec a) { return Vec(VecBits(a) & ~m); }
ROUTINE Vec where(VecMask m, Vec a, Vec b) {
#if VECTOR_BYTES == 32
  return BY_TYPE(__builtin_ia32_blendvpd256, __builtin_ia32_blendvps256)(b, a, Vec(m));
#else
  return Vec((VecBits(a) & m) | (VecBits(b) & ~m));
#endif
}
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
#define SCALAR_ONLY(name) \
  ROUTINE real name(real a) { return SCALAR(name)(a); } static inline Vec name(Vec a) BY_ELEMENT(name(a[e])) TWIN_1(Twin, name, Twin)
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
#if VECTOR_BYTES == 64 && !defined(__clang__)
#define ROUNDED(name, mode) { return BY_TYPE(__builtin_ia32_rndscalepd_mask, __builtin_ia32_rndscaleps_mask)(a, mode, a, -1, 4); }
#elif VECTOR_BYTES == 32
#define ROUNDED(name, mode) { return BY_TYPE(__builtin_ia32_roundpd256, __builtin_ia32_roundps256)(a, mode); }
#else
#define ROUNDED(name, mode) BY_ELEMENT(name(a[e]))
#endif
ROUTINE Vec floor(Vec a) ROUNDED(floor, 9)
ROUTINE Vec rint(Vec a) ROUNDED(rint, 8)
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

// A network spends most of its time here, and the library's takes three times as long. With
// 2|a| = k·ln 2 − r, Padé's exp(r) = (even + odd) / (even − odd) shares tanh's one division.
ROUTINE Vec tanh(Vec a) {
  constexpr int FRACTION = BY_TYPE(52, 23);
  const auto all = [](double number) LAMBDA { return wide<Vec>(real(number)); };
  const Vec size = abs(a), y = real(2) * where(lt(all(20), size), all(20), size);
  const Vec rounder = all(1.5 * (1LL << FRACTION)), rounded = fma(y, all(1.4426950408889634), rounder), k = rounded - rounder;
  const Vec r = fma(k, all(1.428606820309417e-06), fma(k, all(0.693145751953125), -y)), r2 = r * r;
  const Vec even = fma(fma(r2, all(1. / 665280), all(1. / 792)), r2 * r2, fma(r2, all(5. / 44), all(1)));
  const Vec odd = r * fma(fma(r2, all(1. / 15840), all(1. / 66)), r2, all(0.5));
  const Vec scale = Vec(VecBits(all(1)) - (VecBits(rounded) << FRACTION)), less = real(1) - scale, more = real(1) + scale;
  const Vec ratio = fma(-odd, more, even * less) / fma(-odd, less, even * more);
  return Vec(VecBits(ratio) | (VecBits(a) ^ VecBits(size)));
}
APART real tanh(real a) { return tanh(wide<Vec>(a))[0]; }

// Each gives `b` if either is NaN, as the processor's own instruction does.
#if VECTOR_BYTES == 64 && !defined(__clang__)
#define EXTREME(name, chosen) BY_TYPE(__builtin_ia32_##name##pd512_mask, __builtin_ia32_##name##ps512_mask)(a, b, b, -1, 4)
#elif VECTOR_BYTES == 32
#define EXTREME(name, chosen) BY_TYPE(__builtin_ia32_##name##pd256, __builtin_ia32_##name##ps256)(a, b)
#else
#define EXTREME(name, chosen) where(chosen, a, b)
#endif
ROUTINE Vec larger(Vec a, Vec b) { return EXTREME(max, lt(b, a)); }
ROUTINE Vec smaller(Vec a, Vec b) { return EXTREME(min, lt(a, b)); }
ROUTINE Vec peak(Vec peak, Vec a) { return larger(abs(a), peak); }
}  // namespace op

template <class T> ROUTINE T claim(T* counter) { return __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED); }

ROUTINE bool some(VecMask m) { return bits_of(m) != 0; }
ROUTINE void assign(Vec& target, VecMask on, Vec value) {
#if VECTOR_BYTES == 64 && !defined(__clang__)
  BY_TYPE(__builtin_ia32_storeapd512_mask, __builtin_ia32_storeaps512_mask)(&target, value, on.bits);
#else
  target = op::where(on, value, target);
#endif
}

#if TWIN
//@ include twin.h
#else
#define TWIN_1(...)
#define TWIN_2(...)
#endif
//@ include common.h

ROUTINE Vec lookup(const real* table, Offset size, Vec at) BY_ELEMENT(lookup(table, size, at[e]))
#if TWIN
ROUTINE Twin lookup(const real* table, Offset size, Twin at) { return {lookup(table, size, at.a), lookup(table, size, at.b)}; }
#endif

// Each is the other's slope, so they share one call and one division.
namespace op {
template <class T> ROUTINE T cosh(T a) {
  const T one = wide<T>(real(1)), grown = expm1(abs(a)) + one;
  return (grown + one / grown) * wide<T>(real(0.5));
}
template <class T> ROUTINE T sinh(T a) {
  const T one = wide<T>(real(1)), rise = expm1(abs(a));
  const T size = (rise + where(lt(rise, wide<T>(real(1e30))), rise * (one / (rise + one)), one)) * wide<T>(real(0.5));
  return where(lt(a, wide<T>(real(0))), -size, size);
}
}  // namespace op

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
ROUTINE Share workers() { return {0, 1}; }
ROUTINE void barrier() {}
//@ include sequential.h

#else
//@ include along.h
#endif
//@ include algebra.h
//@ include stages.h
