// The GPU: arithmetic, and teams of TEAM threads. NVRTC has no standard headers.

#define ROUTINE __device__ __forceinline__
#define APART ROUTINE
#define METHOD __device__ __forceinline__
#define LAMBDA
#define SELDOM(condition) (condition)
#define RARE_LOOPS ROUTINE  // a call, or a loop over a thread's rows, would take them out of registers
#define RARE_UNROLL UNROLL
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#if DOUBLE
#define SCALAR(name) ::name
ROUTINE real infinity() { return __longlong_as_double(0x7ff0000000000000LL); }
ROUTINE real not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }
#else
#define SCALAR(name) ::name##f
ROUTINE real infinity() { return __int_as_float(0x7f800000); }
ROUTINE real not_a_number() { return __int_as_float(0x7fc00000); }
#endif
#define UNARY(name) ROUTINE real name(real a) { return SCALAR(name)(a); }
#define SCALAR_ONLY UNARY
#define BINARY(name) ROUTINE real name(real a, real b) { return SCALAR(name)(a, b); }

enum { MOST_LINKS = 1, INTERLEAVED = true };
typedef real Lane;
typedef bool Mask;
#define WIDE(T, number) (number)
template <class T> ROUTINE T wide(real a) { return a; }

namespace op {
UNARY(sqrt) UNARY(floor) UNARY(rint) UNARY(sinh) UNARY(cosh) UNARY(tanh)
ROUTINE real abs(real a) { return SCALAR(fabs)(a); }
ROUTINE real fma(real a, real b, real c) { return SCALAR(fma)(a, b, c); }
}  // namespace op

ROUTINE Size claim(Size* counter) { return Size(atomicAdd(reinterpret_cast<unsigned long long*>(counter), 1ULL)); }
ROUTINE Size claim_row(Size* rows) { return claim(rows); }

//@ include common.h

#if PACKED
ROUTINE real get(real lane, int) { return lane; }
ROUTINE void set(real& lane, int, real value) { lane = value; }
ROUTINE unsigned bits_of(bool m) { return m; }
ROUTINE bool lanes_of(unsigned) { return true; }
ROUTINE int lowest_bit(unsigned) { return 0; }
#endif

ROUTINE Share team() { return {Offset(threadIdx.x % TEAM), TEAM}; }

#if TEAM == 1
ROUTINE Share workers() { return {0, 1}; }
ROUTINE void barrier() {}
ROUTINE Size from_leader(Size value) { return value; }
//@ include sequential.h

#else
enum : unsigned { WHOLE_WARP = 0xffffffffu };
enum { WARPS = TEAM / 32 };

ROUTINE void barrier() {
  if (TEAM == 32) __syncwarp(); else __syncthreads();
}

// A warp stands where a CPU has a vector: it takes rows, and its threads go along them.
ROUTINE Share workers() { return {team().rank / 32, WARPS}; }
ROUTINE bool leads() { return threadIdx.x % 32 == 0; }
ROUTINE void sync_worker() { __syncwarp(); }

ROUTINE Size from_leader(Size value) {
#if TEAM == 32
  return __shfl_sync(WHOLE_WARP, value, 0);
#else
  __shared__ Size posted;
  if (threadIdx.x == 0) posted = value;
  __syncthreads();
  value = posted;
  __syncthreads();
  return value;
#endif
}

// Reduces each of `Count` values over a warp, and returns one of the totals: thread holder(k) gets total k.
// It is a butterfly in which partners also divide the values between them, so that 8 totals take 9 shuffles and not 40.
template <class Op, int Count, int Gap = 16> ROUTINE real reduce_scatter(real* values) {
  if constexpr (Gap == 0) {
    return values[0];
  } else {
    const bool upper = threadIdx.x & Gap;
    UNROLL for (int k = 0; k < Count; k += 2) {
      const real even = values[k], odd = values[k + 1 < Count ? k + 1 : k];
      values[k / 2] = Op::join(upper ? odd : even, __shfl_xor_sync(WHOLE_WARP, upper ? even : odd, Gap));
    }
    return reduce_scatter<Op, (Count + 1) / 2, Gap / 2>(values);
  }
}
// The first thread that holds total k afterwards: k's five bits, reversed.
ROUTINE constexpr int holder(int k) { return (k & 1) << 4 | (k & 2) << 2 | (k & 4) | (k & 8) >> 2 | (k & 16) >> 4; }

#if TEAM > 32
ROUTINE real* warp_totals() {
  __shared__ real totals[WARPS * 32];
  return totals;
}
#endif

// Reduces each of at most 32 values over the team. Every thread gets the same bits, so its branches never diverge.
template <class Op, int Count> ROUTINE void across_team(real* values) {
  real total = reduce_scatter<Op, Count>(values);
#if TEAM > 32
  warp_totals()[threadIdx.x] = total;
  __syncthreads();  // written
  total = warp_totals()[threadIdx.x % 32];
  UNROLL for (int warp = 1; warp < WARPS; ++warp) total = Op::join(total, warp_totals()[warp * 32 + threadIdx.x % 32]);
  __syncthreads();  // read, so the next sum may reuse it
#endif
  UNROLL for (int k = 0; k < Count; ++k) values[k] = Count == 1 ? total : __shfl_sync(WHOLE_WARP, total, holder(k));
}

template <class At> using Element = real;
template <class Body> ROUTINE void each(Share share, Offset start, Offset stop, Body body) {
  ROLLED for (Offset j = start + share.rank * 32 + threadIdx.x % 32; j < stop; j += share.size * 32) body(j);
}
template <class Body> ROUTINE void each_whole(Share share, Offset start, Offset stop, Body body) { each(share, start, stop, body); }
ROUTINE real position(Offset offset, Offset stride, Offset j) { return real(offset + stride * j); }

template <class Op, int> struct Total : Chain<Op, real, 1> {
  METHOD real result() const {
    real value = this->a;
    across_team<Op, 1>(&value);
    return value;
  }
};
template <int... K, class Op, int... Links> ROUTINE void reduce(real* to, const Total<Op, Links>&... totals) {
  real values[] = {totals.a...}, *next = values;
  across_team<Op, sizeof...(K)>(values);
  ((to[K] = *next++), ...);
}
template <class Op, int> struct Across : Chain<Op, real, 1> {
  METHOD real result() const {
    real value = this->a;
    return reduce_scatter<Op, 1>(&value);
  }
};

// A running sum in place, TEAM adjacent elements at a time.
template <bool Reverse> ROUTINE void running_sum(real* values, Offset size) {
  const int rank = int(team().rank);
  real carried = 0;
  barrier();
  for (Offset first = 0; first < size; first += TEAM) {
    const Offset j = first + rank, at = Reverse ? size - 1 - j : j;
    real value = j < size ? values[at] : real(0);
    UNROLL for (int gap = 1; gap < 32; gap *= 2) {
      const real before = __shfl_up_sync(WHOLE_WARP, value, gap);
      if (rank % 32 >= gap) value += before;
    }
    real lead = carried;
#if TEAM == 32
    carried += __shfl_sync(WHOLE_WARP, value, 31);
#else
    __shared__ real of_warp[WARPS];
    if (rank % 32 == 31) of_warp[rank / 32] = value;
    __syncthreads();
    for (int warp = 0; warp < WARPS; ++warp) {
      if (warp == rank / 32) lead = carried;
      carried += of_warp[warp];
    }
    __syncthreads();
#endif
    if (j < size) values[at] = lead + value;
  }
  barrier();
}
template <bool Reverse> ROUTINE void running_sums(real* values, Offset count, Offset size) {
  for (Offset row = 0; row < count; ++row) running_sum<Reverse>(values + row * size, size);
}
#endif
//@ include algebra.h
