// The CPU's entry points. Each thread has its own job, with its own slots and trace buffer.

//@ include cpu.h
//@ include lane.h

ROUTINE Size claim_row(Size* rows) { return (*rows)++; }

#if PACKED
struct LaneData {
  Lane values[data_start(DATA) + ASIDE + 1];
  METHOD Lane* from(Size start) { return values + start; }
  METHOD Lane* afresh(Size start) { return from(start); }
};

// Copies a new lane's row of data into its place.
ROUTINE void refill(Lane* to, int place, const real* row, Offset size) {
  ROLLED for (Offset i = 0; i < size; ++i) set(to[i], place, row[i]);
}

// A lane's row of data is converted as it is taken in, so that the host need not copy all rows first.
#define CONVERTS 1
template <class T> ROUTINE void convert_row(Lane* to, int e, const void* rows, Size first, Offset size) {
  ROLLED for (Offset i = 0; i < size; ++i) set(to[i], e, real(static_cast<const T*>(rows)[first + i]));
}
APART void convert_row(Size type, Lane* to, int e, const void* rows, Size first, Offset size) {
  switch (type) {  // one more than its place in CONVERTED_TYPES of backends/cpu.py
    case 1: return convert_row<unsigned char>(to, e, rows, first, size);
    case 2: return convert_row<unsigned short>(to, e, rows, first, size);
    case 3: return convert_row<short>(to, e, rows, first, size);
    case 4: return convert_row<int>(to, e, rows, first, size);
    case 5: return convert_row<long long>(to, e, rows, first, size);
    default: return convert_row<BY_TYPE(float, double)>(to, e, rows, first, size);
  }
}

// Lanes are claimed several at a time, so that threads seldom meet at the counter.
struct Queue {
  Size next, end;
  METHOD Size take(const Job& job) {
    if (next == end) {
      next = __atomic_fetch_add(job.next, job.batch, __ATOMIC_RELAXED);
      end = next + job.batch;
    }
    return next++;
  }
};

//@ include packed.h

struct Slot { Context context; Size lane[PLACES], steps; Queue queue; unsigned live; };

// Returns how many lanes are still in hand.
KERNEL Size gpucg_advance(const Job* shared, const Params* params, Size until) {
  const Job job = *shared;
  const Params p = *params;
  Slot& slot = *static_cast<Slot*>(job.slots);
  slot.live = advance(slot.context, job, p, slot.lane, slot.live, slot.queue, until - slot.steps);
  slot.steps = until;
  return __builtin_popcount(slot.live);
}

#else
//@ include team.h

// Returns how many lanes are still in hand; or, when STAGED, -1 if a pass must be run first.
KERNEL Size gpucg_advance(const Job* shared, const Params* params, Size until) {
  const Job job = *shared;
  const Params p = *params;
  Size live = 0;
  for (Size k = 0; k < job.slot_count; ++k) {
    Slot& slot = static_cast<Slot*>(job.slots)[k];
    if (!slot.lane_after && slot.steps) continue;  // it found the queue empty
    Context c(slot, job, job.memory + k * job.memory_size, k);
    advance(c, p, until);
    slot = c;
    if (c.pass) return -1;
    live += c.lane_after != 0;
  }
  return live;
}

#if STAGED
// Runs parts of the waiting pass until none is left.
KERNEL void gpucg_pass(const Job* job, const Params* p, Size* next_part) {
  Context c(*static_cast<Slot*>(job->slots), *job, job->memory, 0);
  for (Size part; (part = claim(next_part)) < job->part_count;) run_part(c, *p, Share{part, job->part_count}, part);
}
#endif
#endif

KERNEL Size gpucg_slot_bytes() { return sizeof(Slot); }
KERNEL Size gpucg_lanes_per_slot() { return PLACES; }
