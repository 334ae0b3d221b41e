// The hash-rate proof's search. After a change, run scripts/build-kernels to remake hash_rate.ptx.

#include "sha256.cuh"

// The first eight bytes of SHA-256(seed || nonce). The message is 40 bytes, so it is a single block.
static __device__ __forceinline__ u64 score(const u32 (&seed)[8], u64 nonce) {
    u32 state[8] = SHA256_INITIAL;
    u32 w[16] = {
        seed[0], seed[1], seed[2], seed[3], seed[4], seed[5], seed[6], seed[7],
        (u32)(nonce >> 32), (u32)nonce, 0x80000000, 0, 0, 0, 0, 40 * 8,
    };
    compress(state, w);
    return (u64)state[0] << 32 | state[1];
}

// Tries `count` nonces from `first` on. results[0] counts every solution; the first `capacity` to be found follow it,
// in no order.
extern "C" __global__ void search(const u32 *seed_words, u64 target, u64 first, u64 count, u64 *results, u64 capacity) {
    u32 seed[8];
#pragma unroll
    for (int i = 0; i < 8; i++) seed[i] = seed_words[i];

    u64 threads = (u64)gridDim.x * blockDim.x;
#pragma unroll 1
    for (u64 offset = (u64)blockIdx.x * blockDim.x + threadIdx.x; offset < count; offset += threads) {
        if (score(seed, first + offset) < target) {
            u64 slot = atomicAdd(results, 1);
            if (slot < capacity) results[1 + slot] = first + offset;
        }
    }
}
