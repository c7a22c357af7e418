// Checks each of a kernel's loads and stores against the memory that its thread may use, to the byte.

#include <stdlib.h>
#include <string.h>

#include "runtime.h"

enum { ANY_DEVICE = -1, RECENT = 256 };
typedef struct { Range bytes; int device; } Allocation;

static Allocation* allocations;  // disjoint, in order of address
static u64 allocation_count, allocation_room;
static Range recent[RECENT];  // allocations that this launch has used, by a hash of the address

static int holds(Range range, u64 address, u64 size) {
  return address >= range.start && address < range.end && size <= range.end - address;
}

// The index of the first allocation that ends after an address.
static u64 first_ending_after(u64 address) {
  u64 low = 0, high = allocation_count;
  while (low < high) {
    const u64 middle = (low + high) / 2;
    if (allocations[middle].bytes.end <= address) low = middle + 1; else high = middle;
  }
  return low;
}

static const Allocation* allocation_of(u64 address, u64 size) {
  const u64 k = first_ending_after(address);
  return k < allocation_count && holds(allocations[k].bytes, address, size) ? &allocations[k] : 0;
}

// Removes every allocation that overlaps these bytes.
void forbid(u64 address, u64 size) {
  u64 first = first_ending_after(address), last = first;
  while (last < allocation_count && allocations[last].bytes.start < address + size) ++last;
  memmove(allocations + first, allocations + last, (allocation_count - last) * sizeof(Allocation));
  allocation_count -= last - first;
}

// Makes these bytes an allocation, in the place of any that they overlap.
void allow(u64 address, u64 size, int device) {
  forbid(address, size);
  if (allocation_count == allocation_room)
    allocations = realloc(allocations, (allocation_room = 2 * allocation_room + 64) * sizeof(Allocation));
  const u64 k = first_ending_after(address);
  memmove(allocations + k + 1, allocations + k, (allocation_count++ - k) * sizeof(Allocation));
  allocations[k] = (Allocation){{address, address + size}, device};
}

int is_allowed(u64 address, u64 size) { return allocation_of(address, size) != 0; }

void forget_recent_ranges(void) { memset(recent, 0, sizeof recent); }

static void check_shared(u64 offset, u32 size) {
  if (holds((Range){DYNAMIC_SHARED, DYNAMIC_SHARED + launched.dynamic_bytes}, offset, size)) return;
  for (u32 k = 0; k < kernel->shared_count; ++k)
    if (holds(kernel->shared[k], offset, size)) return;
  fault(offset < DYNAMIC_SHARED ? "overrun of static shared memory" : "overrun of dynamic shared memory");
}

static Space checked_space(u64 address, u32 size) {
  Range* const last = &recent[address / 512 % RECENT];
  if (holds(*last, address, size)) return GLOBAL;
  if (address - (u64)current->shared < SHARED_SPAN) return check_shared(address - (u64)current->shared, size), SHARED;
  if (holds((Range){(u64)__builtin_frame_address(0), (u64)current->stack_top}, address, size)) return LOCAL;
  if (holds((Range){(u64)kernel->data_start, (u64)kernel->data_end}, address, size)) return GLOBAL;
  if (holds(launched.argument_bytes, address, size)) return GLOBAL;
  const Allocation* const allocation = allocation_of(address, size);
  if (!allocation) fault("overrun of global memory, or a pointer to freed or host memory");
  if (allocation->device != ANY_DEVICE && allocation->device != (int)launched.device) fault("another device's memory");
  *last = allocation->bytes;
  return GLOBAL;
}

static inline void* finish(u64 address, u32 size, int access, u32 position, Space space) {
  if (address & (size - 1)) fault("misaligned address");
  if (kernel->profiled) record(position, access, space, address, size);
  return (void*)address;
}

void* access_generic(u64 address, u32 size, int access, u32 position) {
  return finish(address, size, access, position, checked_space(address, size));
}

void* access_shared(u32 offset, u32 size, int access, u32 position) {
  check_shared(offset, size);
  return finish((u64)current->shared + offset, size, access, position, SHARED);
}

void* access_local(u64 address, u32 size, int access, u32 position, const void* frame, u64 frame_bytes) {
  if (!holds((Range){(u64)frame, (u64)frame + frame_bytes}, address, size)) fault("overrun of local memory");
  return finish(address, size, access, position, LOCAL);
}
