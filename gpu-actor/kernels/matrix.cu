// The matrix proof. After a change, run scripts/build-kernels to remake matrix.ptx.
//
// A "line" is a row of A or a column of B: `size` signed bytes, four to a word. Lines are stored interleaved, with
// word w of line l at [w * lines + l], so that neighbouring threads read neighbouring memory. No thread waits for
// another or shares memory with one. The host launches exactly the threads that each kernel names.

#include "sha256.cuh"

static __device__ __forceinline__ u32 thread_number() { return blockIdx.x * blockDim.x + threadIdx.x; }

static __device__ __forceinline__ void quarter_round(u32 &a, u32 &b, u32 &c, u32 &d) {
    a += b, d = rotate(d ^ a, 32 - 16), c += d, b = rotate(b ^ c, 32 - 12);
    a += b, d = rotate(d ^ a, 32 - 8), c += d, b = rotate(b ^ c, 32 - 7);
}

// Fills `lines` lines from the ChaCha8 streams that start at `first_stream`. One thread for each 64 bytes.
extern "C" __global__ void expand(const u32 *key, u64 first_stream, u32 lines, u32 *words) {
    u32 line = thread_number() % lines, block = thread_number() / lines;
    u64 stream = first_stream + line;
    const u32 start[16] = {
        0x61707865, 0x3320646e, 0x79622d32, 0x6b206574, key[0], key[1], key[2],      key[3],
        key[4],     key[5],     key[6],     key[7],     block,  0,      (u32)stream, (u32)(stream >> 32),
    };
    u32 x[16];
#pragma unroll
    for (int i = 0; i < 16; i++) x[i] = start[i];
#pragma unroll 1
    for (int rounds = 0; rounds < 8; rounds += 2) {
#pragma unroll
        for (int i = 0; i < 4; i++) quarter_round(x[i], x[4 + i], x[8 + i], x[12 + i]);
#pragma unroll
        for (int i = 0; i < 4; i++) quarter_round(x[i], x[4 + (i + 1) % 4], x[8 + (i + 2) % 4], x[12 + (i + 3) % 4]);
    }
#pragma unroll
    for (int i = 0; i < 16; i++) words[(block * 16 + i) * lines + line] = x[i] + start[i];
}

// `sum` plus the four products of signed bytes. NVRTC 11.8 leaves the intrinsic __dp4a unresolved.
static __device__ __forceinline__ u32 dp4a(u32 a, u32 b, u32 sum) {
    asm("dp4a.s32.s32 %0, %1, %2, %0;" : "+r"(sum) : "r"(a), "r"(b));
    return sum;
}

static __device__ __forceinline__ void load4(u32 *to, const u32 *from) {
    uint4 four = *(const uint4 *)from;
    to[0] = four.x, to[1] = four.y, to[2] = four.z, to[3] = four.w;
}

// Multiplies `rows` rows of A by all of B, and writes the 32x32 tiles of the product one after another, each by rows.
// One thread for each 8x8 sums. Each 256 threads cover 128x128, so that they share what the cache holds.
extern "C" __global__ void __launch_bounds__(256)
    multiply(const u32 *__restrict__ a, const u32 *__restrict__ b, u32 rows, u32 size, u32 *__restrict__ tiles) {
    u32 square = thread_number() / 256, place = thread_number() % 256;
    u32 top = square / (size / 128) * 128 + place / 16 * 8, left = square % (size / 128) * 128 + place % 16 * 8;
    u32 sums[8][8] = {};
    a += top, b += left;
#pragma unroll 2
    for (u32 word = 0; word < size / 4; word++, a += rows, b += size) {
        u32 from_a[8], from_b[8];
        load4(from_a, a), load4(from_a + 4, a + 4), load4(from_b, b), load4(from_b + 4, b + 4);
#pragma unroll
        for (int i = 0; i < 64; i++) sums[i / 8][i % 8] = dp4a(from_a[i / 8], from_b[i % 8], sums[i / 8][i % 8]);
    }
    u32 *corner = tiles + (top / 32 * (size / 32) + left / 32) * 1024 + top % 32 * 32 + left % 32;
#pragma unroll
    for (int i = 0; i < 64; i++) corner[i / 8 * 32 + i % 8] = sums[i / 8][i % 8];
}

// Writes SHA-256(tile || index), all big-endian, as 8 words. One thread for each tile.
extern "C" __global__ void hash_tiles(const u32 *__restrict__ tiles, u32 first_index, u32 *__restrict__ leaves) {
    u32 tile = thread_number(), state[8] = SHA256_INITIAL;
#pragma unroll 1
    for (u32 block = 0; block <= 64; block++) {
        u32 w[16] = {first_index + tile, 0x80000000, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 4100 * 8};
        if (block < 64) {
#pragma unroll
            for (int i = 0; i < 16; i += 4) load4(w + i, tiles + tile * 1024 + block * 16 + i);
        }
        compress(state, w);
    }
#pragma unroll
    for (int i = 0; i < 8; i++) leaves[tile * 8 + i] = state[i];
}
