// The GPU's entry points. A launch makes a bounded number of steps, saves its slots, and adds the
// lanes that it still holds to job.live. When STAGED, each slot has an entry there: −1 if it waits for a pass.

//@ include cuda.h
//@ include lane.h

// With a block for each lane, a second block on each multiprocessor works while the first waits at a barrier.
enum { RESIDENT = TEAM > 32 && !STAGED ? 2 : 1 };
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, RESIDENT)

#if PACKED
// Element i of a thread's data lies beside its neighbours' element i, so reading is coalesced.
struct LaneData {
  real* first;
  Size stride;
  METHOD LaneData from(Size start) const { return {first + start * stride, stride}; }
  // Hides that these are addresses used before, which would all be held in registers meanwhile.
  METHOD LaneData afresh(Size start) const {
    LaneData same = *this;
#ifdef __CUDA_ARCH__
    asm volatile("" : "+l"(same.first), "+l"(same.stride));
#endif
    return same.from(start);
  }
  METHOD LaneData operator+(Size offset) const { return from(offset); }
  METHOD real& operator[](Size i) const { return first[i * stride]; }
};
template <class On, class... V> ROUTINE void put(LaneData to, On on, V... values) {
  ((assign(to[0], on, real(values)), to = to + 1), ...);
}
// Copies a new lane's row of data into its place. The rest of the warp waits meanwhile, so several loads go at once.
// They fall in one or two sectors, and the cache fetches each sector once.
ROUTINE void refill(LaneData to, int, const real* row, Offset size) {
  _Pragma("unroll 8") for (Offset i = 0; i < size; ++i) to[i] = __ldg(row + i);
}
struct Queue { METHOD Size take(const Job& job) { return claim(job.next); } };

//@ include packed.h

struct Slot { Size lane_after, steps; };

// Moves a thread's registers from or to memory, which is interleaved like its data.
template <bool Save> ROUTINE void exchange(Context& c, LaneData all) {
  const LaneData memory = all.afresh(0);
  const auto one = [&](real& value, int i) { if (Save) memory[i] = value; else value = memory[i]; };
  UNROLL for (int i = 0; i < STATE; ++i) one(c.s[i], i);
  UNROLL for (int i = 0; i < ROWS * N; ++i) one(c.rows[i / N][i % N], STATE + i);
  UNROLL for (int i = 0; i < LASTING; ++i) one(c.spare[i], STATE + ROWS * N + i);
}

KERNEL gpucg_advance(const Job job, const Params p, const Size until) {
  const Size k = Size(blockIdx.x) * BLOCK + threadIdx.x;
  if (k >= job.slot_count) return;
  Slot& slot = static_cast<Slot*>(job.slots)[k];
  const LaneData memory{job.memory + k, job.slot_count};
  Context c;
  c.own = memory.from(STATE + ROWS * N + LASTING);
  exchange<false>(c, memory);
  Size lane = slot.lane_after - 1;
  Queue queue;
  const bool live = advance(c, job, p, &lane, lane >= 0, queue, until - slot.steps);
  slot = {live ? lane + 1 : 0, until};
  if (live) {
    exchange<true>(c, memory);
    claim(job.live);
  }
}

#else
//@ include team.h

#if STAGED
// Whether the last launch of a pass makes this one. It makes one of the usual passes, or all others, or any.
ROUTINE bool is_served(const Job& job, Size pass) {
#define OR_IS(K) || pass == K
  const bool usual = false USUAL_PASSES(OR_IS);
  return job.launched_pass == ANY_PASS || job.launched_pass == (usual ? pass : Size(OTHER_PASSES));
}
#endif

KERNEL gpucg_advance(const Job job, const Params p, const Size until) {
  const Size k = (Size(blockIdx.x) * BLOCK + threadIdx.x) / TEAM;
  if (k >= job.slot_count) return;
  Slot& slot = static_cast<Slot*>(job.slots)[k];
  if (!slot.lane_after && slot.steps) return;  // it found the queue empty
#if STAGED
  if (slot.pass && !is_served(job, slot.pass)) return;  // it still waits
#endif
  real* const home = job.memory + k * job.memory_size;
#if SHARED
  extern __shared__ __align__(16) unsigned char shared_bytes[];
  real* const memory = reinterpret_cast<real*>(shared_bytes) + threadIdx.x / TEAM * Offset(job.memory_size);
  if (slot.lane_after) ROLLED for (Offset i = team().rank; i < Offset(job.memory_size); i += TEAM) memory[i] = home[i];
#else
  real* const memory = home;
#endif
  Context c(slot, job, memory, k);
  barrier();
  advance(c, p, until);
  barrier();
#if SHARED
  if (c.lane_after) ROLLED for (Offset i = team().rank; i < Offset(job.memory_size); i += TEAM) home[i] = memory[i];
#endif
  if (team().rank == 0) {
    slot = c;
    if (STAGED) job.live[k] = c.pass ? -1 : c.lane_after != 0;
    else if (c.lane_after) claim(job.live);
  }
}

#if STAGED
// A block makes one part of one slot's pass. The first stage of each sum is the block's, and gpucg_advance joins the
// blocks' in a fixed order.
template <class Pass> ROUTINE void serve(const Job& job, Pass pass) {
  const Offset parts = Offset(job.part_count), k = Offset(blockIdx.x) / parts, part = Offset(blockIdx.x) % parts;
  Context c(static_cast<Slot*>(job.slots)[k], job, job.memory + k * job.memory_size, k);
  if (c.pass && is_served(job, c.pass)) pass(c, Share{part * WARPS + workers().rank, parts * WARPS}, part);
}
#define PASS_KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 2)

PASS_KERNEL gpucg_pass(const Job job, const Params p) {
  serve(job, [&](Context& c, Share share, Offset part) { run_part(c, p, share, part); });
}

// That kernel has as many registers as the largest pass needs. So each usual pass also has a kernel of its own, of which
// more blocks fit on a multiprocessor.
#define OWN_KERNEL(K) \
  PASS_KERNEL gpucg_pass_##K(const Job job, const Params p) { \
    serve(job, [&](Context& c, Share share, Offset part) { \
      Io io = c.io; \
      pass##K(c, p, io, Always(), share); \
      keep_sums(c, io, part); \
    }); \
  }
USUAL_PASSES(OWN_KERNEL)
#endif
static_assert(sizeof(Slot) <= SLOT_BYTES, "the host allocates too little for a slot");
#endif
