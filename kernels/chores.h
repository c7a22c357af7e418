// A sweep's work for each start: drawing it, tallying its answer, and grouping and selecting the points it leads to.
// Each routine does item k of a chore. A GPU gives each item a thread, and a CPU takes them in turn.
// No result depends on the order of the items: the only atomic sums are of integers.

typedef unsigned long long Word;

#if GPU
#define ROUTINE __device__ __forceinline__
ROUTINE Word high_product(Word a, Word b) { return __umul64hi(a, b); }
ROUTINE Word cell_of(double place) { return Word(__double_as_longlong(floor(place) + 0.0)); }
ROUTINE Size exchange(Size* slot, Size expected, Size value) { return Size(atomicCAS((Word*)slot, Word(expected), Word(value))); }
#else
#define ROUTINE static inline
ROUTINE Word high_product(Word a, Word b) { return Word((unsigned __int128)a * b >> 64); }
ROUTINE Word cell_of(double place) {
  const double cell = __builtin_floor(place) + 0.0;
  Word bits;
  __builtin_memcpy(&bits, &cell, sizeof bits);
  return bits;
}
ROUTINE Size exchange(Size* slot, Size expected, Size value) { return *slot = value, expected; }
#endif

// Element i of an array in the solve's type.
ROUTINE double number(const Chore& c, const void* array, Size i) {
  return c.single ? double(static_cast<const float*>(array)[i]) : static_cast<const double*>(array)[i];
}

// One variable of RUN_LENGTH starts. `bits` has the sequence's first point, and then what each bit of a Gray code flips.
ROUTINE void sobol(const Chore& c, Size k) {
  const Size j = k % c.n, begin = k / c.n * RUN_LENGTH;
  const Size end = begin + RUN_LENGTH < c.rows ? begin + RUN_LENGTH : c.rows;
  const Word* flips = c.bits + c.n + j;
  const double low = c.shift[j], width = c.scale[j];
  Word index = Word(c.offset + begin), bits = c.bits[j];
  for (Word gray = index ^ index >> 1, bit = 0; gray; gray >>= 1, ++bit) bits ^= gray & 1 ? flips[bit * c.n] : 0;
  for (Size row = begin;;) {
    c.starts[row * c.n + j] = double(Size(bits)) * (1 / 4294967296.0) * width + low;
    if (++row == end) return;
    Size bit = 0;
    for (Word left = ++index; !(left & 1); left >>= 1) ++bit;
    bits ^= flips[bit * c.n];
  }
}

// O'Neill's PCG64. A jump is a factor and an addend, each of two words.
struct State { Word high, low; };
ROUTINE State jumped(State s, const Word* jump) {
  const Word low = s.low * jump[1] + jump[3];
  return {high_product(s.low, jump[1]) + s.low * jump[0] + s.high * jump[1] + jump[2] + (low < jump[3]), low};
}

// RUN_LENGTH numbers. `bits` has the state before the chunk's first, and then the jumps by 1, 2, 4, … steps.
ROUTINE void uniform(const Chore& c, Size k) {
  const Size begin = k * RUN_LENGTH, all = c.rows * c.n, end = begin + RUN_LENGTH < all ? begin + RUN_LENGTH : all;
  const Word* jumps = c.bits + 2;
  State s{c.bits[0], c.bits[1]};
  for (Size left = begin, bit = 0; left; left >>= 1, ++bit) s = left & 1 ? jumped(s, jumps + 4 * bit) : s;
  for (Size at = begin, j = begin % c.n; at < end; ++at, j = j + 1 < c.n ? j + 1 : 0) {
    s = jumped(s, jumps);
    const Word folded = s.high ^ s.low, turn = s.high >> 58, drawn = folded >> turn | folded << ((64 - turn) & 63);
    c.starts[at] = double(Size(drawn >> 11)) * (1 / 9007199254740992.0) * c.scale[j] + c.shift[j];
  }
}

// A key is the sum of the hashes of a cell's coordinates, each mixed with the number of its axis.
ROUTINE Word hashed(Word coordinate, Size axis) {
  Word hash = coordinate + Word(axis) * MIXER;
  hash = (hash ^ hash >> 32) * MIXER;
  hash = (hash ^ hash >> 32) * MIXER;
  return hash ^ hash >> 32;
}

// Adds to a point's key the cell that it lies in, floor(point · scale + shift).
ROUTINE void locate(const Chore& c, Size k) {
  Word key = c.keys[k];
  for (Size j = 0; j < c.n; ++j) key += hashed(cell_of(number(c, c.points, k * c.n + j) * c.scale[j] + c.shift[j]), j);
  c.keys[k] = key;
}

// Whether a comes before b in order of value, and then of index.
ROUTINE bool precedes(const Chore& c, Size a, Size b) {
  const double first = number(c, c.values, a), second = number(c, c.values, b);
  return first < second || (first == second && a < b);
}

// Each cell's slot of the table ends with one more than its lowest point, whatever the order of the items.
ROUTINE void elect(const Chore& c, Size k) {
  Size slot = Size(c.keys[k] & Word(c.slots - 1)), held = c.table[slot];
  for (;;) {
    if (held && c.keys[held - 1] != c.keys[k]) {
      slot = (slot + 1) & (c.slots - 1);
      held = c.table[slot];
      continue;
    }
    if (held && precedes(c, held - 1, k)) break;
    const Size seen = exchange(c.table + slot, held, k + 1);
    if (seen == held) break;
    held = seen;  // a plain load might give the stale value again
  }
  c.leaders[k] = slot;
}

ROUTINE void follow(const Chore& c, Size k) { c.leaders[k] = c.table[c.leaders[k]] - 1; }

#if GPU
// The rest keeps a GPU's answers on the card. On the host, NumPy does the same.

ROUTINE void add(Size* total, Size amount) { if (amount) atomicAdd((Word*)total, Word(amount)); }
ROUTINE double infinity() { return __longlong_as_double(0x7FF0000000000000LL); }

// Orders of lanes, each with ties going to the first. The best lane is the lowest that converged, or else the lowest
// with a finite value; the lowest lane is that of the least value other than NaN.
enum Order { BEST, LOWEST };
ROUTINE double rank(const Chore& c, Order order, Size lane) {
  const double value = number(c, c.values, lane);
  return (order == BEST ? fabs(value) : value) < infinity() ? value : infinity();
}
ROUTINE bool outranks(const Chore& c, Order order, Size a, Size b) {
  if (order == BEST && !c.status[a] != !c.status[b]) return !c.status[a];
  const double first = rank(c, order, a), second = rank(c, order, b);
  return first < second || (first == second && a < b);
}
ROUTINE void challenge(const Chore& c, Order order, Size* holder, Size lane) {
  for (Size held = *holder, seen; outranks(c, order, lane, held); held = seen)
    if ((seen = exchange(holder, held, lane)) == held) return;
}

// Adds lanes k, k + items, … to the totals, which begin as zeros.
ROUTINE void tally(const Chore& c, Size k) {
  Size at_floor = 0, evaluations = 0, iterations = 0, finished = 0, best = k, lowest = k, statuses[CODES] = {};
  for (Size lane = k; lane < c.rows; lane += c.items) {
    const int status = c.status[lane];
#pragma unroll
    for (int code = 0; code < CODES; ++code) statuses[code] += status == code;
    at_floor += !status && number(c, c.norms, lane) > c.gtol;
    evaluations += c.nfev[lane], iterations += c.nit[lane], finished += c.nfev[lane] > 0;
    if (outranks(c, BEST, lane, best)) best = lane;
    if (outranks(c, LOWEST, lane, lowest)) lowest = lane;
  }
#pragma unroll
  for (int code = 0; code < CODES; ++code) add(c.totals + TOTAL_STATUSES + code, statuses[code]);
  add(c.totals + TOTAL_AT_FLOOR, at_floor);
  add(c.totals + TOTAL_EVALUATIONS, evaluations);
  add(c.totals + TOTAL_ITERATIONS, iterations);
  add(c.totals + TOTAL_FINISHED, finished);
  challenge(c, BEST, c.totals + TOTAL_BEST, best);
  challenge(c, LOWEST, c.totals + TOTAL_LOWEST, lowest);
}

// One hit for a lane that converged, and each lane's number in the whole sweep.
ROUTINE void mark_converged(const Chore& c, Size k) { c.hits[k] = !c.status[k], c.indices[k] = c.offset + k; }

// Gives a point's count to its leader. The hits begin as zeros.
ROUTINE void absorb(const Chore& c, Size k) { add(c.hits + c.leaders[k], c.counts[k]); }

// Keeps the counts of the points up to point `pivot`, in order of value.
ROUTINE void mark_up_to(const Chore& c, Size k) { c.hits[k] = precedes(c, c.pivot, k) ? 0 : c.counts[k]; }

// One of the solver's variables, point / unit, within its bounds.
ROUTINE void place(const Chore& c, Size k) {
  const Size j = k % c.n;
  c.places[k] = fmin(fmax(number(c, c.points, k) / c.units[j], c.low[j]), c.high[j]);
}

// A key that only points of equal value share. A value's tolerance is a `ValueTolerance` of backends/chores.py,
//   Σ |projected gradient|·lengths + atol + rtol·|value|,
// and its cell is as wide as the largest power of 16 within that. Points are told apart further, by
// their counts and by their index modulo `strata`; and one point in `every` has a key of its own.
ROUTINE void locate_value(const Chore& c, Size k) {
  const double value = number(c, c.values, k);
  double tolerance = c.atol + c.rtol * fabs(value);
  for (Size j = 0; j < c.n; ++j) {
    const double z = number(c, c.points, k * c.n + j), g = c.gradients[k * c.n + j];
    const bool active = (z <= c.low[j] && g >= 0) || (z >= c.high[j] && g <= 0) || c.low[j] == c.high[j];
    tolerance += active ? 0 : fabs(g) * c.lengths[j];
  }
  const Word power = Word(__double_as_longlong(tolerance)) >> 54 << 54;  // less the exponent's last two bits
  const Word cell = power ? cell_of(value / __longlong_as_double(power)) : Word(__double_as_longlong(value + 0.0));
  const bool alone = k % c.every == 0 || !(tolerance < infinity());
  const Word stratum = alone ? ~Word(k) : Word(c.counts[k] * c.strata + k % c.strata);
  c.keys[k] = hashed(power, -1) + hashed(cell, -2) + hashed(stratum, -3);
}

// Adds to a point's key the cells floor(point · row) for the rows of the matrix `weights`.
ROUTINE void locate_sums(const Chore& c, Size k) {
  for (Size row = 0; row < c.rows; ++row) {
    double sum = 0;
    for (Size j = 0; j < c.n; ++j) sum += number(c, c.points, k * c.n + j) * c.weights[row * c.n + j];
    c.keys[k] += hashed(cell_of(sum), c.n + row);
  }
}

// Gives a point a key of its own, unless its leader is flagged.
ROUTINE void single_out(const Chore& c, Size k) { if (!c.flags[c.leaders[k]]) c.keys[k] = hashed(Word(k), -4); }

// Stream compaction in two launches: the indices of the nonzero hits, in order, as far as their `capacity` goes.
// An item is a run of RUN_LENGTH rows. `run_counts` has the number of such hits in each run, and `totals` that in all
// runs and then in each group of RUNS_PER_GROUP runs.
ROUTINE Size end_of_run(const Chore& c, Size k) { return (k + 1) * RUN_LENGTH < c.rows ? (k + 1) * RUN_LENGTH : c.rows; }
ROUTINE void count_nonzero(const Chore& c, Size k) {
  Size count = 0;
  for (Size row = k * RUN_LENGTH; row < end_of_run(c, k); ++row) count += c.hits[row] != 0;
  c.run_counts[k] = count;
  add(c.totals, count);
  add(c.totals + 1 + k / RUNS_PER_GROUP, count);
}
ROUTINE void list_nonzero(const Chore& c, Size k) {
  if (!c.run_counts[k]) return;
  Size place = 0;
  for (Size group = 0; group < k / RUNS_PER_GROUP; ++group) place += c.totals[1 + group];
  for (Size run = k - k % RUNS_PER_GROUP; run < k; ++run) place += c.run_counts[run];
  for (Size row = k * RUN_LENGTH; row < end_of_run(c, k) && place < c.capacity; ++row)
    if (c.hits[row]) c.indices[place++] = row;
}

// One element of the chosen rows of each column. The widest column has n in a row. Elements have 1, 4 or 8 bytes.
// A negative index counts from the end, and one that is out of range is skipped.
template <class Element> ROUTINE void copy(void* target, Size to, const void* source, Size from) {
  static_cast<Element*>(target)[to] = static_cast<const Element*>(source)[from];
}
ROUTINE void gather(const Chore& c, Size k) {
  const Size row = k / c.n, j = k % c.n, index = c.indices[row], chosen = index < 0 ? index + c.rows : index;
  if (chosen < 0 || chosen >= c.rows) return;
#pragma unroll
  for (int column = 0; column < COLUMNS; ++column) {
    const Size width = c.widths[column], to = row * width + j, from = chosen * width + j;
    if (j >= width) continue;
    if (c.itemsizes[column] == 8) copy<Word>(c.targets[column], to, c.sources[column], from);
    else if (c.itemsizes[column] == 4) copy<int>(c.targets[column], to, c.sources[column], from);
    else copy<char>(c.targets[column], to, c.sources[column], from);
  }
}
#endif
