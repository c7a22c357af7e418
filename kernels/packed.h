// Small problems: a lane per vector element on the CPU, a lane per thread on the GPU. A finished
// lane's place is refilled at once from the queue.

// Where all lanes in hand take part, a pass over long rows needs no mask, and a move only swaps two rows' places.
enum { LONG_ROWS = PLACES > 1 && N > 16 };

struct Context {
  Lane s[STATE];
  Lane rows[ROWS][N];
  Lane spare[SCRATCH + 1];
  LaneData own;  // the lanes' rows of data, interleaved
  int shift[LONG_ROWS ? ROWS : 1];  // where each row has moved to
  unsigned live;

  METHOD Lane* row(Offset which) { return rows[LONG_ROWS ? which + shift[which] : which]; }
  METHOD Lane* scratch(Offset offset) { return spare + offset; }
  // Reports have many addresses, which a GPU would otherwise keep in registers from step to step.
  METHOD auto data(int which) { return REPORTS ? own.afresh(data_start(which)) : own.from(data_start(which)); }
  METHOD auto aside(Offset offset) { return own.afresh(data_start(DATA) + offset); }
  METHOD bool all(Mask on) const { return bits_of(on) == live; }
  METHOD bool all(Always) const { return true; }
  METHOD void move(Offset target, Offset source, Mask on) {
    if (LONG_ROWS && all(on)) {
      const int freed = int(target - source) + shift[target];
      shift[target] = int(source - target) + shift[source];
      shift[source] = freed;
    } else {
      Lane *const to = row(target), *const from = row(source);
      UNROLL for (int i = 0; i < N; ++i) assign(to[i], on, from[i]);
    }
  }
};

#define ENTER Io io; (void)io;
#define LEAVE return true;
#define WHEN(inner, outer, condition) if (const Mask inner = op::both(outer, condition); some(inner))
#define RARELY(inner, outer, condition) if (const Mask inner = op::both(outer, condition); SELDOM(some(inner)))
#define RARE_PASS(which, on) pass##which(c, p, io, on, Share{0, 1});
#define PASS(which, on) \
  if (LONG_ROWS && c.all(on)) pass##which(c, p, io, Always(), Share{0, 1}); \
  else pass##which(c, p, io, on, Share{0, 1});
#define RESULT(Op, which) io.value[which]
ROUTINE bool begin_writes() { return true; }
ROUTINE void end_writes() {}

//@ generated

#define FOR_BITS(e, bits) for (unsigned left = bits, e; left && (e = lowest_bit(left), true); left &= left - 1)

ROUTINE void record(Context& c, const Job& job, const Size* lane, unsigned live, unsigned ending) {
#if TRACED
  FOR_BITS(e, live & bits_of(op::ne(c.s[s_moved], WIDE(Lane, real(0))))) {
    if (!due(job, lane[e], get(c.s[s_nit], e), ending >> e & 1)) continue;
    const Size row = claim_row(job.trace_rows);
    write_trace(job, row, lane[e], [&](int which) LAMBDA { return get(c.s[which], e); });
    if (job.trace_width > TRACE_SCALARS)
      UNROLL for (int i = 0; i < N; ++i) job.trace[row * job.trace_width + TRACE_SCALARS + i] = get(c.rows[0][i], e);
  }
#else
  (void)c; (void)job; (void)lane; (void)live; (void)ending;
#endif
}

// Reports make `settle` long, and a compiler is quicker over two routines than over one.
#if REPORTS
APART void settle_apart(Context& c, const Params& p, unsigned lanes) { settle(c, p, lanes_of(lanes)); }
#else
ROUTINE void settle_apart(Context& c, const Params& p, unsigned lanes) { settle(c, p, lanes_of(lanes)); }
#endif

// At most `steps` evaluations for each place. Returns which places still hold a lane.
ROUTINE unsigned advance(Context& c, const Job& job, const Params& p, Size* lane, unsigned live, Queue& queue, Size steps) {
  const unsigned all = ~0u >> (32 - PLACES);
  bool more = !job.stop;
  for (;; --steps) {
    if (live != all && more) {
      unsigned fresh = 0;
      FOR_BITS(e, all & ~live) {
        const Size next = queue.take(job);
        if (!(more = next < job.lanes)) break;
        lane[e] = next;
        fresh |= 1u << e;
        UNROLL for (int i = 0; i < N; ++i) set(c.rows[0][i], e, job.x0[next * job.x0_stride + i]);
        UNROLL for (int d = 0; d < DATA - REPORTS; ++d) {  // the last ports are for the reports
          const Size first = next * job.data_size[d];
          const Offset size = data_start(d + 1) - data_start(d);
#ifdef CONVERTS
          if (job.data_type[d]) convert_row(job.data_type[d], c.data(d), e, job.data[d], first, size);
          else
#endif
          refill(c.data(d), e, job.data[d] + first, size);
        }
      }
      c.live = live |= fresh;
      if (fresh) begin(c, p, lanes_of(fresh));
    }
    c.live = live;
    if (!live || steps == 0) {
      FOR_BITS(e, live) write_progress(job, lane[e], [&](int which) LAMBDA { return get(c.s[which], e); });
      return live;
    }
    unsigned done = live;
    if (!job.stop) {
      step(c, p, lanes_of(live));
      done &= bits_of(op::le(wide<Lane>(real(0)), c.s[s_status]));
    }
    if (done) {
      settle_apart(c, p, done);
      FOR_BITS(e, done) {
        write_result(job, lane[e], [&](int which) LAMBDA { return get(c.s[which], e); });
        UNROLL for (int i = 0; i < N; ++i) job.x[lane[e] * N + i] = get(c.rows[0][i], e);
        UNROLL for (int d = DATA - REPORTS; d < DATA; ++d) {
          const Offset size = data_start(d + 1) - data_start(d);
          ROLLED for (Offset i = 0; i < size; ++i) job.data[d][lane[e] * size + i] = get(c.data(d)[i], e);
        }
      }
    }
    record(c, job, lane, live, done);
    live &= ~done;
  }
}
