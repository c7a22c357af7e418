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

// Lanes are claimed in order, so the row that lies this many lanes ahead will be wanted within a few steps.
enum { ROWS_AHEAD = 4, CACHE_LINE = 64 };
ROUTINE void prefetch_ahead(const void* row, Offset bytes) {
  const char* const ahead = static_cast<const char*>(row) + ROWS_AHEAD * bytes;
  ROLLED for (Offset i = 0; i + CACHE_LINE / 2 < bytes; i += CACHE_LINE) __builtin_prefetch(ahead + i, 0, 2);
}

template <class T> ROUTINE void set_row(Lane* to, int place, const void* row, Offset size) {
  ROLLED for (Offset i = 0; i < size; ++i) set(to[i], place, real(static_cast<const T*>(row)[i]));
}

// Copies a new lane's row of data into its place.
ROUTINE void refill(Lane* to, int place, const real* row, Offset size) {
  prefetch_ahead(row, size * Offset(sizeof(real)));
  set_row<real>(to, place, row, size);
}

template <class T> ROUTINE void gather_row(Lane* to, int place, const T* row, Size stride, Offset size) {
  if (stride == 1) {
    prefetch_ahead(row, size * Offset(sizeof(T)));
    return set_row<T>(to, place, row, size);
  }
  ROLLED for (Offset i = 0; i < size; ++i) set(to[i], place, real(row[i * stride]));
}

// A row of another type, or a strided one, is converted as it is taken in, so that the host need not copy all rows.
// `format` is as row_format of backends/structs.py gives it, and ROW_TYPES comes from there too.
#define CONVERTS 1
APART void convert_row(Size format, Lane* to, int place, const void* rows, Size first, Offset size) {
  const Size stride = format / TYPE_CODES;
  switch (format % TYPE_CODES) {
#define GATHER(code, T) case code: return gather_row(to, place, static_cast<const T*>(rows) + first, stride, size);
    ROW_TYPES(GATHER)
#undef GATHER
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
