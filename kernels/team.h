// Larger problems: a team of workers shares each pass over one lane's vectors, and all of them run
// the scalar code alike. The team is one CPU core, or a GPU's thread, warp or block.
//
// STAGED is for huge n. The scalar code then returns at each pass, the host runs that pass on every
// core or block, and the next call resumes where the last one left off.

// What a slot keeps between calls, beside its memory. It holds no pointer, so it can be saved.
// `lane_after` is one more than the lane in hand, or zero.
struct Slot : Progress {
  Lane s[STATE];
#if STAGED
  Io io;
  Offset counters[COUNTERS];
  Lane temps[TEMPS];
  Mask flags[TEMPS];
#endif
};

// Memory is the order of the rows, then scratch, then the rows. Moving a row only changes the order.
struct Context : Slot {
  const Job& job;
  real* memory;
  Size number;

  METHOD Context(const Slot& slot, const Job& job, real* memory, Size number) : Slot(slot), job(job), memory(memory), number(number) {}
  METHOD real* parts(int which) { return job.parts + (number * WIDTH + which) * job.part_count; }
  METHOD Size lane() const { return lane_after - 1; }
  METHOD real* row(Offset which) { return memory + (Offset(job.rows_start) + Offset(memory[which]) * Offset(job.row_stride)); }
  METHOD real* scratch(Offset offset) { return memory + (Offset(job.scratch_start) + offset); }
  METHOD real* data(int which) { return job.data[which] + lane() * job.data_size[which]; }
  METHOD void move(Offset target, Offset source, bool) {
    barrier();
    if (team().rank == 0) {
      const real freed = memory[target];
      memory[target] = memory[source];
      memory[source] = freed;
    }
    barrier();
  }
};

#define WHEN(inner, outer, condition) if (condition)
#define RARELY(inner, outer, condition) if (SELDOM(condition))
#define RARE_PASS PASS
#define assign(target, on, value) target = value
#define INLINE_PASS(which, on) barrier(); pass##which(c, p, io, Always(), workers()); barrier();
ROUTINE bool begin_writes() { barrier(); return team().rank == 0; }
ROUTINE void end_writes() { barrier(); }

// Passes that the driver needs, beside the generated ones.
enum { READ_START = -1, WRITE_ANSWER = -2, WRITE_TRACE = -3 };
ROUTINE void copy_pass(Size which, Context& c, Share share) {
  const Job& job = c.job;
  const real* from = which == READ_START ? job.x0 + c.lane() * job.x0_stride : c.row(0);
  real* to = which == READ_START ? c.row(0)
           : which == WRITE_ANSWER ? job.x + c.lane() * job.n
           : job.trace + c.trace_row * job.trace_width + TRACE_SCALARS;
  each(share, 0, job.n, [&](const auto at) LAMBDA { store(to, at, Always(), load<1, 0>(from, at)); });
}

#if STAGED
// Joins what each part of the last pass summed, always in the same order.
template <class Op> ROUTINE real join_parts(Context& c, int which) {
  Total<Op, 1> total;
  const real* parts = c.parts(which);
  each(workers(), 0, c.job.part_count, [&](const auto at) LAMBDA { total.take(load<1, 0>(parts, at)); });
  return total.result();
}
#define ENTER Io& io = c.io; (void)io; switch (c.line) { case 0:
#define LEAVE } c.line = 0; return true;
#define PASS(which, on) c.pass = c.line = which; return false; case which:;
#define RESULT(Op, which) join_parts<Op>(c, which)
#define RESUME switch (c.phase) { case 0:
#define FINISH }
#define AWAIT(call) c.phase = __LINE__; case __LINE__: if (!call) return; c.phase = 0;
#define COPY(which) { c.pass = which; c.phase = __LINE__; return; case __LINE__: c.phase = 0; }
#else
#define ENTER Io io; (void)io;
#define LEAVE return true;
#define PASS INLINE_PASS
#define RESULT(Op, which) io.value[which]
#define RESUME
#define FINISH
#define AWAIT(call) call;
#define COPY(which) { barrier(); copy_pass(which, c, workers()); barrier(); }
#endif

//@ generated

// Works through the queue until this slot has made `until` steps in all.
ROUTINE void advance(Context& c, const Params& p, Size until) {
  const Job& job = c.job;
  const bool leader = team().rank == 0;
  const auto state = [&](int which) LAMBDA { return c.s[which]; };
  c.pass = 0;
  RESUME
  for (;;) {
    if (!c.lane_after) {
      if (job.stop) return;
      c.lane_after = 1 + from_leader(leader ? claim(job.next) : 0);
      if (c.lane_after > job.lanes) { c.lane_after = 0; return; }
      barrier();
      for (Offset r = team().rank; r < Offset(job.rows); r += team().size) c.memory[r] = real(r);
      if (leader) job.status[c.lane()] = RUNNING;
      COPY(READ_START)
      AWAIT(begin(c, p, true))
    }
    if (c.steps >= until) {
      if (leader) write_progress(job, c.lane(), state);
      return;
    }
    ++c.steps;
#if RESUMES
    if (job.resuming) { AWAIT(resume(c, p, true)) } else
#endif
    if (!job.stop) { AWAIT(step(c, p, true)) }
    if (job.stop || c.s[s_status] >= 0) {
      AWAIT(settle(c, p, true))
      COPY(WRITE_ANSWER)
    }
#if TRACED
    if (c.s[s_moved] != 0 && due(job, c.lane(), c.s[s_nit], job.stop || c.s[s_status] >= 0)) {
      c.trace_row = from_leader(leader ? claim_row(job.trace_rows) : 0);
      if (leader) write_trace(job, c.trace_row, c.lane(), state);
      if (job.trace_width > TRACE_SCALARS) COPY(WRITE_TRACE)
    }
#endif
    if (job.stop || c.s[s_status] >= 0) {
      if (leader) write_result(job, c.lane(), state);
      c.lane_after = 0;
    }
  }
  FINISH
}

#if STAGED
// Leaves the sums of one part of a pass where join_parts finds them.
ROUTINE void keep_sums(Context& c, const Io& io, Offset part) {
  if (team().rank == 0)
    for (int which = 0; which < WIDTH; ++which) c.parts(which)[part] = io.value[which];
}

// One part of the pass that the slot is waiting for.
ROUTINE void run_part(Context& c, const Params& p, Share share, Offset part) {
  if (c.pass < 0) return copy_pass(c.pass, c, share);
  Io io = c.io;
  run_pass(int(c.pass), c, p, io, Always(), share);
  keep_sums(c, io, part);
}
#endif
