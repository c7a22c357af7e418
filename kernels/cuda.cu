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

KERNEL gpucg_advance(const Job job, const Params p, const Size until) {
  const Size k = (Size(blockIdx.x) * BLOCK + threadIdx.x) / TEAM;
  if (k >= job.slot_count) return;
  Slot& slot = static_cast<Slot*>(job.slots)[k];
  if (!slot.lane_after && slot.steps) return;  // it found the queue empty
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
// The first stage of each sum is a block's; gpucg_advance joins the blocks' in a fixed order.
KERNEL gpucg_pass(const Job job, const Params p) {
  const Offset parts = Offset(job.part_count), k = Offset(blockIdx.x) / parts, part = Offset(blockIdx.x) % parts;
  Context c(static_cast<Slot*>(job.slots)[k], job, job.memory + k * job.memory_size, k);
  if (c.pass) run_part(c, p, Share{part * WARPS + workers().rank, parts * WARPS}, part);
}
#endif
static_assert(sizeof(Slot) <= SLOT_BYTES, "the host allocates too little for a slot");
#endif
