// What the scheduler, the checks of memory and the counters share.
#pragma once
#include "kernel.h"

enum { MOST_WARPS = 32, MOST_THREADS = 32 * MOST_WARPS };
enum { SHARED_SPAN = DYNAMIC_SHARED + (1 << 18) };  // the addresses set aside for one block's shared memory
typedef enum { GLOBAL, SHARED, LOCAL } Space;

typedef struct { u64 requests, bytes, sectors; } Traffic;

// In the order of KernelProfile's fields.
typedef struct {
  u64 launches, warp_instructions, thread_instructions, float_instructions, barriers, shuffles;
  Traffic global[2];  // LOAD and STORE
  u64 broadcasts, atomics, shared_requests, local_requests, local_bytes;
} Counters;

extern const Kernel* kernel;
extern Counters* counters;

void forget_recent_ranges(void);
void record(u32 position, int access, Space space, u64 address, u32 size);
void count_requests(void);
