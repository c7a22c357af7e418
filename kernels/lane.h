// What the generated routines and the drivers agree on.

enum { PLACES = sizeof(Lane) / sizeof(real) };  // lanes that a worker has in hand

// The scalars that enter a pass and the sums that leave it.
struct Io { Lane value[WIDTH]; Offset counter[COUNTERS]; };

// A temporary that is needed again after a pass. A staged routine returns in between.
#if STAGED
#define KEPT(name, k) &name = c.temps[k]
#define KEPT_MASK(name, k) &name = c.flags[k]
#define COUNTER(name, k) Offset& name = c.counters[k];
#else
#define KEPT(name, k) name
#define KEPT_MASK(name, k) name
#define COUNTER(name, k) Offset name;
#endif

// One that waits long is kept in memory. A twin is a struct, which cannot be volatile.
#if TWIN
#define PARKED
#else
#define PARKED volatile
#endif

#define PASS_ARGUMENTS Context& c, const Params& p, Io& io, const On on, const Share share

#if TRACED
// Whether a lane's present point belongs in the trace. The first and last always do.
ROUTINE bool due(const Job& job, Size lane, real nit, bool last) {
  return (!job.trace_lanes || job.trace_lanes[lane]) && (last || job.trace_every == 1 || Size(nit) % job.trace_every == 0);
}

template <class Read> ROUTINE void write_trace(const Job& job, Size row, Size lane, Read state) {
  real* to = job.trace + row * job.trace_width;
  job.trace_lane[row] = lane;
  to[0] = state(s_nit);
  to[1] = state(s_best_f);
  to[2] = state(s_best_norm);
  to[3] = state(s_taken);
  to[4] = state(s_nfev);
  to[5] = state(s_took_steepest);
}
#endif

template <class Read> ROUTINE void write_progress(const Job& job, Size lane, Read state) {
  job.fun[lane] = state(s_best_f);
  job.grad_norm[lane] = state(s_best_norm);
}

template <class Read> ROUTINE void write_result(const Job& job, Size lane, Read state) {
  write_progress(job, lane, state);
  job.nit[lane] = int(state(s_nit));
  job.nfev[lane] = int(state(s_nfev));
  job.status[lane] = (signed char)(state(s_status) < 0 ? int(STOPPED) : int(state(s_status)));
}
