// Counts a profiled kernel's memory requests, and the 32-byte sectors that they touch.

#include "runtime.h"

enum { SECTOR = 32, MOST_POSITIONS = 1 << 16 };

// What a warp's threads have asked of one load or store.
typedef struct {
  u32 access, size, global_threads, sector_count, is_shared, is_local;
  u64 sectors[32];
  u32 byte_masks[32];
} Request;

Counters* counters;
static Request requests[MOST_POSITIONS];  // by position in the basic block
static u32 pending[MOST_POSITIONS], pending_count;

void record(u32 position, int access, Space space, u64 address, u32 size) {
  if (access == ATOMIC) {
    ++counters->atomics;
    return;
  }
  if (position >= MOST_POSITIONS) fault("a basic block is too long to profile");
  Request* request = &requests[position];
  if (!request->size) pending[pending_count++] = position;
  request->access = access;
  request->size = size;
  if (space == SHARED) {
    request->is_shared = 1;
  } else if (space == LOCAL) {
    request->is_local = 1;
    counters->local_bytes += size;
  } else {
    int k = request->sector_count - 1;
    while (k >= 0 && request->sectors[k] != address / SECTOR) --k;
    if (k < 0) {
      k = request->sector_count++;
      request->sectors[k] = address / SECTOR;
      request->byte_masks[k] = 0;
    }
    request->byte_masks[k] |= ((1ULL << size) - 1) << address % SECTOR;
    ++request->global_threads;
  }
}

// Adds the requests of the basic block that a warp has just run to the counters.
void count_requests(void) {
  while (pending_count) {
    Request* request = &requests[pending[--pending_count]];
    u32 bytes = 0;
    for (u32 k = 0; k < request->sector_count; ++k) bytes += __builtin_popcount(request->byte_masks[k]);
    if (request->access == LOAD && request->global_threads > 1 && bytes == request->size) {
      ++counters->broadcasts;
    } else if (bytes) {
      Traffic* traffic = &counters->global[request->access];
      ++traffic->requests;
      traffic->bytes += bytes;
      traffic->sectors += request->sector_count;
    }
    counters->shared_requests += request->is_shared;
    counters->local_requests += request->is_local;
    request->size = request->global_threads = request->sector_count = request->is_shared = request->is_local = 0;
  }
}
