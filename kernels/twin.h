// Two vectors of lanes as one value. Their instructions alternate, so each runs while the other
// waits on a division or a square root.

namespace op {
struct Twin { Vec a, b; };
struct TwinMask { VecMask a, b; };

#define TWIN_1(Result, Type, name) ROUTINE Result name(Type u) { return {name(u.a), name(u.b)}; }
#define TWIN_2(Result, Type, name) ROUTINE Result name(Type u, Type v) { return {name(u.a, v.a), name(u.b, v.b)}; }
#define TWIN_INFIX(sign) ROUTINE Twin operator sign(Twin u, Twin v) { return {u.a sign v.a, u.b sign v.b}; }
#define TWIN_UNARY(name) TWIN_1(Twin, Twin, name)
#define TWIN_BINARY(name) TWIN_2(Twin, Twin, name)

TWIN_INFIX(+) TWIN_INFIX(-) TWIN_INFIX(*) TWIN_INFIX(/)
ROUTINE Twin operator-(Twin u) { return {-u.a, -u.b}; }
ROUTINE Twin operator-(real u, Twin v) { return {u - v.a, u - v.b}; }
LIBRARY_FUNCTIONS(TWIN_UNARY, TWIN_BINARY)
TWIN_UNARY(abs) TWIN_UNARY(sqrt) TWIN_UNARY(floor) TWIN_UNARY(rint) TWIN_BINARY(peak)
TWIN_2(TwinMask, Twin, lt) TWIN_2(TwinMask, Twin, le) TWIN_2(TwinMask, Twin, eq) TWIN_2(TwinMask, Twin, ne)
TWIN_2(TwinMask, TwinMask, both) TWIN_2(TwinMask, TwinMask, either) TWIN_1(TwinMask, TwinMask, invert)
ROUTINE Twin where(TwinMask m, Twin u, Twin v) { return {where(m.a, u.a, v.a), where(m.b, u.b, v.b)}; }
ROUTINE Twin fma(Twin u, Twin v, Twin w) { return {fma(u.a, v.a, w.a), fma(u.b, v.b, w.b)}; }
}  // namespace op

typedef op::Twin Lane;
typedef op::TwinMask Mask;
template <class T> ROUTINE T wide(Lane a) { return a; }
ROUTINE unsigned bits_of(Mask m) { return bits_of(m.a) | bits_of(m.b) << W; }
ROUTINE Mask places(unsigned bits) { return {mask_of(bits), mask_of(bits >> W)}; }
