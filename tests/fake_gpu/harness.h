// Runs unchanged CUDA source on the CPU. Each thread is a fiber that runs until it meets a barrier,
// a shuffle or an atomic; blocks run one after another. Anything that would hang or be undefined on
// a GPU ends the launch with a message.
#include <link.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#if !defined(__x86_64__)
#include <ucontext.h>
#endif

#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes)
#define __shared__ thread_local  // so that all of it lies in one segment, which is spoilt before each block

enum { SHARED_LIMIT = 48 * 1024, MOST_THREADS = 1024, STACK_BYTES = 512 * 1024 };
extern "C" { alignas(16) thread_local unsigned char shared_bytes[2 * SHARED_LIMIT]; }
struct Dim { unsigned x; };
static Dim threadIdx, blockIdx;

#ifdef __SANITIZE_ADDRESS__
extern "C" void __sanitizer_start_switch_fiber(void**, const void*, size_t);
extern "C" void __sanitizer_finish_switch_fiber(void*, const void**, size_t*);
extern "C" void __asan_poison_memory_region(const volatile void*, size_t);
extern "C" void __asan_unpoison_memory_region(const volatile void*, size_t);
#define SANITIZED(call) call
#else
#define SANITIZED(call)
#endif

#pragma GCC push_options
#pragma GCC optimize("O2")
namespace harness {
enum Order { LOWEST_FIRST, HIGHEST_FIRST };  // any other number seeds a random order

#if defined(__x86_64__)
typedef void* Saved;
extern "C" void harness_switch(Saved* from, Saved* to);
asm(".text\nharness_switch:\n"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
    "mov %rsp, (%rdi); mov (%rsi), %rsp\n"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret\n");
static void prepare(Saved* saved, char* stack, void (*entry)()) {
  void** top = reinterpret_cast<void**>(stack + STACK_BYTES) - 2;
  top[0] = reinterpret_cast<void*>(entry);
  *saved = top - 6;
}
#else
typedef ucontext_t Saved;
static void harness_switch(Saved* from, Saved* to) { swapcontext(from, to); }
static void prepare(Saved* saved, char* stack, void (*entry)()) {
  getcontext(saved);
  saved->uc_stack = {stack, 0, STACK_BYTES};
  makecontext(saved, entry, 0);
}
#endif

struct Meeting { int arrived, line; unsigned long long posted[32], result[32]; };
static Saved scheduler, fibers[MOST_THREADS];
static Meeting warps[MOST_THREADS / 32], block;
static unsigned runnable[MOST_THREADS / 32], threads, finished;
static unsigned long long random_state;
static char* stacks;
static char failure[200];
static void (*body)();
static const void* own_stack;
static size_t own_size;

static unsigned draw(unsigned below) {
  random_state = random_state * 6364136223846793005ULL + 1442695040888963407ULL;
  return (random_state >> 33) % below;
}

static void pause() {
  SANITIZED(__sanitizer_start_switch_fiber(nullptr, own_stack, own_size));
  harness_switch(&fibers[threadIdx.x], &scheduler);
  SANITIZED(__sanitizer_finish_switch_fiber(nullptr, nullptr, nullptr));
}

static void sleep() {
  runnable[threadIdx.x / 32] &= ~(1u << threadIdx.x % 32);
  pause();
}

static void fail(const char* what, int line) {
  snprintf(failure, sizeof failure, "%s (line %d)", what, line);
  sleep();
}

static void entry() {
  SANITIZED(__sanitizer_finish_switch_fiber(nullptr, &own_stack, &own_size));
  body();
  ++finished;
  sleep();
}

static void meet(Meeting& meeting, unsigned first, unsigned count, int line) {
  if (meeting.arrived && meeting.line != line) fail("threads wait at different barriers", line);
  meeting.line = line;
  if (++meeting.arrived < int(count)) return sleep();
  meeting.arrived = 0;
  memcpy(meeting.result, meeting.posted, sizeof meeting.result);
  for (unsigned warp = first / 32; warp < (first + count) / 32; ++warp) runnable[warp] = ~0u;
  pause();
}

static void meet_warp(int line) { meet(warps[threadIdx.x / 32], threadIdx.x / 32 * 32, 32, line); }

template <class T> T shuffle(unsigned mask, T value, int source, int line) {
  if (mask != ~0u) fail("only whole warps are modelled", line);
  Meeting& warp = warps[threadIdx.x / 32];
  memcpy(&warp.posted[threadIdx.x % 32], &value, sizeof value);
  meet_warp(line);
  if (source >= 0) memcpy(&value, &warp.result[source], sizeof value);
  return value;
}

static int next_thread(int order) {
  const unsigned count = (threads + 31) / 32, start = order > HIGHEST_FIRST ? draw(count * 32) : 0;
  for (unsigned k = 0; k < count; ++k) {
    const unsigned warp = order == HIGHEST_FIRST ? count - 1 - k : (start / 32 + k) % count, bits = runnable[warp];
    if (!bits) continue;
    const unsigned later = bits >> start % 32 << start % 32;
    return warp * 32 + (order == HIGHEST_FIRST ? 31 - __builtin_clz(bits) : __builtin_ctz(later ? later : bits));
  }
  return -1;
}

static int spoil_shared(dl_phdr_info* library, size_t, void* inside) {
  char* const data = static_cast<char*>(library->dlpi_tls_data);
  for (int k = 0; data && k < library->dlpi_phnum; ++k) {
    const auto& segment = library->dlpi_phdr[k];
    if (segment.p_type == PT_TLS && data <= inside && inside < data + segment.p_memsz) memset(data, 0xff, segment.p_memsz);
  }
  return 0;
}

static void run_block(unsigned shared, int order) {
  void* volatile touched = shared_bytes;
  dl_iterate_phdr(spoil_shared, touched);
  SANITIZED(__asan_poison_memory_region(shared_bytes + shared, sizeof shared_bytes - shared));
  memset(warps, 0, sizeof warps);
  memset(runnable, 0, sizeof runnable);
  block.arrived = finished = 0;
  for (unsigned t = 0; t < threads; ++t) {
    SANITIZED(__asan_unpoison_memory_region(stacks + size_t(t) * STACK_BYTES, STACK_BYTES));
    prepare(&fibers[t], stacks + size_t(t) * STACK_BYTES, entry);
    runnable[t / 32] |= 1u << t % 32;
  }
  for (int t; !failure[0] && (t = next_thread(order)) >= 0;) {
    threadIdx.x = t;
    SANITIZED(__sanitizer_start_switch_fiber(nullptr, stacks + size_t(t) * STACK_BYTES, STACK_BYTES));
    harness_switch(&scheduler, &fibers[t]);
    SANITIZED(__sanitizer_finish_switch_fiber(nullptr, nullptr, nullptr));
  }
  SANITIZED(__asan_unpoison_memory_region(shared_bytes, sizeof shared_bytes));
  if (!failure[0] && finished < threads) strcpy(failure, "some threads wait for others that never come");
  for (unsigned k = shared; k < shared + 4096; ++k)
    if (shared_bytes[k] != 0xff) strcpy(failure, "overrun of dynamic shared memory");
}

template <class T> struct IsFloat { enum { value = 0 }; };
template <> struct IsFloat<float> { enum { value = 1 }; };
template <> struct IsFloat<double> { enum { value = 1 }; };

struct Launch { void** arguments; const int* widths; char* stacks; int count, blocks, threads, shared, order; };

// `widths` has each argument's size in bytes, negative for a float.
template <class... Parameters> const char* launch(void (*kernel)(Parameters...), const Launch& given) {
  const int widths[] = {int(sizeof(Parameters)) * (IsFloat<Parameters>::value ? -1 : 1)...};
  if (given.count != sizeof...(Parameters) || memcmp(widths, given.widths, sizeof widths))
    return "the arguments do not match the kernel's parameters in number, width or kind";
  static void (*function)(Parameters...);
  static void** arguments;
  function = kernel, arguments = given.arguments;
  body = [] {
    int k = 0;
    struct Call { Call(Parameters... values) { function(values...); } };
    Call{*static_cast<Parameters*>(arguments[k++])...};
  };
  stacks = given.stacks, threads = given.threads, random_state = given.order, failure[0] = 0;
  const unsigned shift = given.order > HIGHEST_FIRST ? draw(given.blocks) : 0;
  for (int b = 0; b < given.blocks && !failure[0]; ++b) {
    blockIdx.x = given.order == HIGHEST_FIRST ? given.blocks - 1 - b : (b + shift) % given.blocks;
    run_block(given.shared, given.order);
  }
  return failure;
}
}  // namespace harness
#pragma GCC pop_options

#define __syncthreads() harness::meet(harness::block, 0, harness::threads, __LINE__)
#define __syncwarp() harness::meet_warp(__LINE__)
#define __shfl_sync(mask, value, lane) harness::shuffle(mask, value, lane, __LINE__)
#define __shfl_xor_sync(mask, value, gap) harness::shuffle(mask, value, (threadIdx.x % 32) ^ (gap), __LINE__)
#define __shfl_up_sync(mask, value, gap) harness::shuffle(mask, value, int(threadIdx.x % 32) - (gap), __LINE__)

static unsigned long long atomicAdd(unsigned long long* counter, unsigned long long amount) {
  harness::pause();
  return (*counter += amount) - amount;
}
int any(bool), all(bool), ballot(bool);  // nvcc has these names, though NVRTC does not
static unsigned long long atomicCAS(unsigned long long* place, unsigned long long expected, unsigned long long value) {
  harness::pause();
  const unsigned long long found = *place;
  if (found == expected) *place = value;
  return found;
}
static unsigned long long __umul64hi(unsigned long long a, unsigned long long b) { return (unsigned __int128)a * b >> 64; }
static long long __double_as_longlong(double value) { long long bits; memcpy(&bits, &value, 8); return bits; }
static double __longlong_as_double(long long bits) { double value; memcpy(&value, &bits, 8); return value; }
static float __int_as_float(int bits) { float value; memcpy(&value, &bits, 4); return value; }

#define HARNESS_ENTRY(kernel) \
  extern "C" __attribute__((visibility("default"))) const char* launch_##kernel(const harness::Launch* given) { \
    return harness::launch(kernel, *given); \
  }
