// Two vectors of lanes that act as one. A small problem's step is one long chain of dependent
// instructions, through square roots and divisions; each twin fills the other's waits.

struct Twin {
  Vec a, b;
  Twin() = default;
  METHOD Twin(Vec a, Vec b) : a(a), b(b) {}
  // Left to itself, GCC copies the pair through memory in small pieces.
  METHOD Twin(const Twin& other) : a(other.a), b(other.b) {}
  METHOD Twin& operator=(const Twin& other) { a = other.a; b = other.b; return *this; }
};
struct TwinMask { VecMask a, b; };

#define TWIN_1(Result, name, A) ROUTINE Result name(A u) { return {name(u.a), name(u.b)}; }
#define TWIN_2(Result, name, A) ROUTINE Result name(A u, A v) { return {name(u.a, v.a), name(u.b, v.b)}; }
#define TWIN_INFIX(sign) ROUTINE Twin operator sign(Twin u, Twin v) { return {u.a sign v.a, u.b sign v.b}; }
TWIN_INFIX(+) TWIN_INFIX(-) TWIN_INFIX(*) TWIN_INFIX(/)
ROUTINE Twin operator-(Twin u) { return {-u.a, -u.b}; }
ROUTINE Twin operator-(real number, Twin u) { return {number - u.a, number - u.b}; }
template <class T> ROUTINE T wide(Twin u) { return u; }

ROUTINE unsigned bits_of(TwinMask m) { return bits_of(m.a) | bits_of(m.b) << W; }
ROUTINE bool some(TwinMask m) { return some(op::either(m.a, m.b)); }
ROUTINE void assign(Twin& target, TwinMask on, Twin value) {
  assign(target.a, on.a, value.a);
  assign(target.b, on.b, value.b);
}

namespace op {
TWIN_2(TwinMask, lt, Twin) TWIN_2(TwinMask, le, Twin) TWIN_2(TwinMask, eq, Twin) TWIN_2(TwinMask, ne, Twin)
TWIN_2(TwinMask, both, TwinMask) TWIN_2(TwinMask, either, TwinMask) TWIN_1(TwinMask, invert, TwinMask)
TWIN_1(Twin, tanh, Twin) TWIN_2(Twin, larger, Twin) TWIN_2(Twin, smaller, Twin)
TWIN_1(Twin, abs, Twin) TWIN_1(Twin, sqrt, Twin) TWIN_1(Twin, floor, Twin) TWIN_1(Twin, rint, Twin) TWIN_2(Twin, peak, Twin)
ROUTINE Twin where(TwinMask m, Twin u, Twin v) { return {where(m.a, u.a, v.a), where(m.b, u.b, v.b)}; }
ROUTINE Twin fma(Twin u, Twin v, Twin w) { return {fma(u.a, v.a, w.a), fma(u.b, v.b, w.b)}; }
}  // namespace op
