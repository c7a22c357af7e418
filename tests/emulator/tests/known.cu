// Kernels whose answers, counts and faults are known.

#define KERNEL(name) extern "C" __global__ void name(float* out, const float* in, int n)
#define I (blockIdx.x * blockDim.x + threadIdx.x)
template <int Count> __device__ float work(float x) {
  _Pragma("unroll") for (int k = 0; k < Count; ++k) x = fmaf(x, x, -0.5f);
  return x;
}
__device__ __noinline__ float called(float x) { return work<200>(x); }

KERNEL(copy) { out[I] = in[I]; }
KERNEL(strided) { out[8 * I] = in[8 * I]; }
KERNEL(shifted) { out[I] = in[I + 1]; }
KERNEL(broadcast) { out[I] = in[n]; }
KERNEL(wide) { ((float4*)out)[I] = ((const float4*)in)[I]; }
KERNEL(parity) { if (I % 2) out[I] = work<1000>(in[I]); }
KERNEL(by_warp) { if (I / 32 % 2) out[I] = work<1000>(in[I]); }
KERNEL(rejoin) { float x = in[I]; if (I % 2) x = work<200>(x); out[I] = work<200>(x); }
KERNEL(call) { float x = in[I]; if (I % 2) x = called(x); out[I] = work<200>(x); }
KERNEL(uneven) {
  float x = in[I];
  _Pragma("unroll 1") for (int k = 0; k <= I % 32; ++k) x = work<200>(x);
  out[I] = x;
}
KERNEL(alternate) {
  float x = in[I];
  _Pragma("unroll 1") for (int k = 0; k < n; ++k) {
    x = work<200>(x);
    if (__builtin_expect((k + I) % 4 == 0, 0)) x = work<200>(x);
  }
  out[I] = x;
}
KERNEL(stack) {
  volatile float kept[16];
  _Pragma("unroll") for (int k = 0; k < 16; ++k) kept[k] = in[I] + k;
  out[I] = kept[n];
}
KERNEL(block_sum) {
  __shared__ float of_warp[4];
  float x = in[I];
  for (int gap = 16; gap; gap /= 2) x += __shfl_xor_sync(~0u, x, gap);
  if (I % 32 == 0) of_warp[threadIdx.x / 32] = x;
  __syncthreads();
  out[I] = of_warp[0] + of_warp[1] + of_warp[2] + of_warp[3];
}
KERNEL(first_above) { out[I] = __ffs(__ballot_sync(~0u, in[I] > 0.9f)); }
KERNEL(misaligned) { out[I] = *(const float*)((const char*)in + n); }
KERNEL(overrun) { extern __shared__ float room[]; room[I] = in[I]; __syncthreads(); out[I] = room[n]; }
KERNEL(static_overrun) {
  __shared__ volatile float first[128], second[128];
  first[threadIdx.x] = second[threadIdx.x] = in[I];
  __syncthreads();
  out[I] = first[n] + second[0];
}
KERNEL(read_at) { out[I] = in[n]; }
KERNEL(write_at) { out[n] = in[I]; }
KERNEL(early_exit) { if (threadIdx.x == n) return; __syncthreads(); out[I] = in[I]; }
KERNEL(two_barriers) {
  if (threadIdx.x < 32) { asm volatile("bar.sync 0;"); out[I] = 1; } else { out[I] = in[I]; asm volatile("barrier.sync 0;"); }
}
KERNEL(ticket) { out[I] = atomicAdd(out + n, 1.0f); }
KERNEL(check_then_add) { if (*(volatile float*)out == 0) atomicAdd(out, 1.0f); }
KERNEL(unwritten) { __shared__ volatile float room[128]; out[I] = room[threadIdx.x]; }
