// What a translated kernel shares with the scheduler.
#pragma once
#include "arithmetic.h"

typedef struct { u64 start, end; } Range;

typedef struct {
  void (*run)(void** arguments);
  u32 waits, has_atomics, profiled, shared_count;
  const Range* shared;  // the offsets of its static shared variables
  const char *data_start, *data_end;  // its module's global and constant variables
} Kernel;

// As `Request` in kernels.py.
typedef struct {
  u32 grid[3], block[3], dynamic_bytes;
  u32 order;   // LOWEST_FIRST, HIGHEST_FIRST, or the seed of a random order
  u32 strict;  // threads give way at atomics, and none may exit while others wait at a barrier
  u32 device;
  Range argument_bytes;
  void** arguments;
} Launch;

// `rank` and `latch` are those of flow.py; the rest count instructions.
typedef struct { int rank, latch, instructions, floats, shuffles; } BasicBlock;

typedef struct {
  u32 index, block;  // both flat
  char* shared;
  int depth;  // of calls
  // The scheduler's own:
  int state, barrier;
  u32 mask, posted;
  void *stack, *stack_top;
  s64 turn;
  const BasicBlock* next;
} Thread;

enum { DYNAMIC_SHARED = 1 << 20 };  // its offset in a block's shared memory, past all of a module's static variables
enum { SHUFFLE_UP, SHUFFLE_DOWN, SHUFFLE_BFLY, SHUFFLE_IDX };
enum { LOAD, STORE, ATOMIC };

extern Thread* current;
extern Launch launched;
void fault(const char* reason) __attribute__((noreturn));
void wait_for_block(int barrier);
void wait_for_warp(u32 mask);
void give_way(void);
u32 shuffle(int mode, u32 value, u32 lane, u32 limits, u32 mask, int* inside);
u32 ballot(u32 vote, u32 mask, u32* voters);
u32 active_mask(void);
u32 coordinate(u32 flat, const u32* sizes, int axis);
void enter_block(const BasicBlock* block, int* last_rank);

// Each checks an access and returns its pointer. `position` is the instruction's in its basic block.
void* access_generic(u64 address, u32 size, int access, u32 position);
void* access_shared(u32 offset, u32 size, int access, u32 position);
void* access_local(u64 address, u32 size, int access, u32 position, const void* frame, u64 frame_bytes);

#define PROLOGUE Thread* const self = current; u64 carry = 0; int last_rank = -1;
#define ALIGNED __attribute__((aligned(16)))
#define MODULE_DATA static __attribute__((used, section("module_data")))
#define ENTER_BLOCK(...) { static const BasicBlock block = {__VA_ARGS__}; enter_block(&block, &last_rank); }
extern char __start_module_data[] __attribute__((visibility("hidden")));
extern char __stop_module_data[] __attribute__((visibility("hidden")));
