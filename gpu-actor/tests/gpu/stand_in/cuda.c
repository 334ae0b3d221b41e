// The part of CUDA's driver API that Troupe uses. A device is an index into `cards`, and a context is its card.
#include "cards.h"
#include "kernel.h"

#ifndef INIT_RESULT
#define INIT_RESULT 0
#endif
enum { INVALID_VALUE = 1, OUT_OF_MEMORY = 2, NO_DEVICE = 100, INVALID_DEVICE = 101, INVALID_CONTEXT = 201 };
enum { INVALID_PTX = 218, NOT_FOUND = 500, NOT_SUPPORTED = 801, MISMATCH = 803, UNKNOWN = 999 };
enum { COMPUTE_MODE = 20, CAPABILITY_MAJOR = 75, CAPABILITY_MINOR = 76, MEMORY_POOLS = 115 };

// A prover allocates, uses and frees its memory on one thread.
enum { BUFFERS = 8 };
static __thread const char *current;
static __thread struct { u64 start, size; } buffers[BUFFERS];

static int is_broken(const char *card) { return is_lost(card) || has_appeared(card, " broken="); }

#define NEED_CARD if (!current) return INVALID_CONTEXT; else if (is_broken(current)) return UNKNOWN

// Every access to device memory comes through here.
void *device_memory(u64 address, u64 size) {
    for (int i = 0; i < BUFFERS; i++)
        if (address >= buffers[i].start && address + size <= buffers[i].start + buffers[i].size) return (void *)address;
    fprintf(stderr, "stand-in driver: an access outside device memory\n");
    abort();
}

void *aligned(u64 address, u64 size) { return device_memory(address & (size - 1) ? 0 : address, size); }

u32 dp4a(u32 a, u32 b, u32 sum) {
#define PRODUCT(shift) (signed char)(a >> shift) * (signed char)(b >> shift)
    return sum + PRODUCT(0) + PRODUCT(8) + PRODUCT(16) + PRODUCT(24);
}

int cuGetErrorString(int error, const char **text) {
    *text = error == MISMATCH ? "system has unsupported display driver / cuda driver combination" : "unknown error";
    return 0;
}

int cuDeviceGetCount(int *count) {
    *count = 0;
    for (int i = 0; i < card_count; i++) *count += !has(cards[i], " hidden ");
    return 0;
}

int cuInit(unsigned flags) {
    int count;
    cuDeviceGetCount(&count);
    return INIT_RESULT ? INIT_RESULT : count ? 0 : NO_DEVICE;
}

int cuDeviceGet(int *device, int ordinal) {
    for (*device = 0; *device < card_count; ++*device)
        if (!has(cards[*device], " hidden ") && ordinal-- == 0) return is_lost(cards[*device]) ? UNKNOWN : 0;
    return INVALID_DEVICE;
}

int cuDeviceGetName(char *name, int size, int device) {
    snprintf(name, size, "Stand-in %d", number(cards[device]));
    return 0;
}

int cuDeviceGetUuid(char *uuid, int device) {
    for (int i = 0; i < 15; i++) uuid[i] = 0xf0 - 0x0f * i;
    uuid[15] = number(cards[device]);
    return 0;
}

int cuDeviceGetAttribute(int *value, int attribute, int device) {
    switch (attribute) {
    case COMPUTE_MODE: *value = has(cards[device], " exclusive ") ? 3 : 0; return 0;
    case CAPABILITY_MAJOR: *value = 8; return 0;
    case CAPABILITY_MINOR: *value = 6; return 0;
    case MEMORY_POOLS: *value = !has(cards[device], " no-pools "); return 0;
    default: return INVALID_VALUE;
    }
}

int cuDevicePrimaryCtxRetain(const char **context, int device) {
    *context = cards[device];
    return has(*context, " exclusive ") ? INVALID_DEVICE : 0;
}

int cuDeviceTotalMem_v2(size_t *bytes, int device) { *bytes = vram(cards[device]) - (1 << 20); return 0; }
int cuDevicePrimaryCtxRelease_v2(int device) { current = NULL; return 0; }
int cuCtxGetCurrent(const char **context) { *context = current; return 0; }
int cuCtxSetCurrent(const char *context) { current = context; return 0; }
int cuStreamSynchronize(void *stream) { NEED_CARD; return 0; }
int cuModuleUnload(void *module) { return 0; }

int cuModuleLoadData(const char *const **module, const char *ptx) {
    NEED_CARD;
    for (*module = stand_in_modules; **module && !has(current, " ancient "); ++*module)
        if (!strcmp(ptx, **module)) return 0;
    return INVALID_PTX;
}

int cuModuleGetFunction(const struct kernel **kernel, const char *const *module, const char *name) {
    for (*kernel = stand_in_kernels; (*kernel)->name; ++*kernel)
        if ((*kernel)->module == module && !strcmp(name, (*kernel)->name)) return 0;
    return NOT_FOUND;
}

int cuMemAlloc_v2(u64 *address, size_t size) {
    NEED_CARD;
    if (has(current, " full ")) return OUT_OF_MEMORY;
    for (int i = 0; i < BUFFERS; i++) {
        if (buffers[i].start) continue;
        // New device memory is not zeroed.
        *address = buffers[i].start = (u64)memset(malloc(size), 0xa5, size);
        buffers[i].size = size;
        return 0;
    }
    return OUT_OF_MEMORY;
}

int cuMemFree_v2(u64 address) {
    for (int i = 0; i < BUFFERS; i++) {
        if (buffers[i].start != address) continue;
        free((void *)address);
        buffers[i].start = buffers[i].size = 0;
        return 0;
    }
    return INVALID_VALUE;
}

int cuMemAllocAsync(u64 *address, size_t size, void *stream) {
    NEED_CARD;
    return has(current, " no-pools ") ? NOT_SUPPORTED : cuMemAlloc_v2(address, size);
}

int cuMemFreeAsync(u64 address, void *stream) { return cuMemFree_v2(address); }

int cuMemsetD8Async(u64 to, unsigned char value, size_t size, void *stream) {
    NEED_CARD;
    memset(device_memory(to, size), value, size);
    return 0;
}

int cuMemcpyHtoDAsync_v2(u64 to, const void *from, size_t size, void *stream) {
    NEED_CARD;
    memcpy(device_memory(to, size), from, size);
    if (has(current, " miscomputes ")) *(char *)to ^= 1;
    return 0;
}

int cuMemcpyDtoHAsync_v2(void *to, u64 from, size_t size, void *stream) {
    NEED_CARD;
    memcpy(to, device_memory(from, size), size);
    return 0;
}

int cuLaunchKernel(const struct kernel *kernel, unsigned blocks, unsigned grid_y, unsigned grid_z, unsigned threads,
                   unsigned block_y, unsigned block_z, unsigned shared, void *stream, void **parameters, void **extra) {
    NEED_CARD;
    if (!blocks || !threads || threads > 1024 || grid_y * grid_z * block_y * block_z != 1) return INVALID_VALUE;
    // Backwards, as a card promises no order.
    for (unsigned block = blocks; block--;)
        for (unsigned thread = threads; thread--;) kernel->run(parameters, blocks, block, threads, thread);
    // A fault in the last sum of a launch, which only a check of every tile finds.
    if (has(current, " mismultiplies ") && !strcmp(kernel->name, "multiply"))
        (*(u32 **)parameters[4])[blocks * threads * 64 - 1] ^= 1;
    return 0;
}
