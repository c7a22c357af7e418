// A sweep's work around its solves: drawing starts, and grouping ends. Each routine does item k of a chore.
// A GPU gives each item a thread, and a CPU takes them in turn.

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

// One variable of RUN starts. `bits` has the sequence's first point, and then what each bit of a Gray code flips.
ROUTINE void sobol(const Chore& c, Size k) {
  const Size j = k % c.n, begin = k / c.n * RUN, end = begin + RUN < c.rows ? begin + RUN : c.rows;
  const Word* flips = c.bits + c.n + j;
  const double low = c.shift[j], width = c.scale[j];
  Word index = Word(c.first + begin), bits = c.bits[j];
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

// RUN numbers. `bits` has the state before the chunk's first, and then the jumps by 1, 2, 4, … steps.
ROUTINE void uniform(const Chore& c, Size k) {
  const Size begin = k * RUN, all = c.rows * c.n, end = begin + RUN < all ? begin + RUN : all;
  const Word* jumps = c.bits + 2;
  State s{c.bits[0], c.bits[1]};
  for (Size left = begin, bit = 0; left; left >>= 1, ++bit) s = left & 1 ? jumped(s, jumps + 4 * bit) : s;
  for (Size at = begin, j = begin % c.n; at < end; ++at, j = j + 1 < c.n ? j + 1 : 0) {
    s = jumped(s, jumps);
    const Word folded = s.high ^ s.low, turn = s.high >> 58, drawn = folded >> turn | folded << ((64 - turn) & 63);
    c.starts[at] = double(Size(drawn >> 11)) * (1 / 9007199254740992.0) * c.scale[j] + c.shift[j];
  }
}

// The hash of the cell that a point lies in.
ROUTINE void locate(const Chore& c, Size k) {
  Word key = 0;
  for (Size j = 0; j < c.n; ++j) {
    Word own = cell_of(c.points[k * c.n + j] * c.scale[j] + c.shift[j]) + Word(j) * MIXER;
    own = (own ^ own >> 32) * MIXER;
    own = (own ^ own >> 32) * MIXER;
    key += own ^ own >> 32;
  }
  c.keys[k] = key;
}

// Each cell's slot of the table ends with one more than its lowest point, whatever the order of the items.
ROUTINE void elect(const Chore& c, Size k) {
  for (Size slot = Size(c.keys[k] & Word(c.slots - 1));;) {
    const Size held = c.table[slot], rival = held - 1;
    if (held && c.keys[rival] != c.keys[k]) {
      slot = (slot + 1) & (c.slots - 1);
      continue;
    }
    const bool beaten = held && (c.values[rival] < c.values[k] || (c.values[rival] == c.values[k] && rival < k));
    if (beaten || exchange(c.table + slot, held, k + 1) == held) {
      c.leaders[k] = slot;
      return;
    }
  }
}

ROUTINE void follow(const Chore& c, Size k) { c.leaders[k] = c.table[c.leaders[k]] - 1; }
