// What the translated kernels and the driver share.
typedef unsigned int u32;
typedef unsigned long long u64;

#define THREAD void **parameters, u32 nctaid_x, u32 ctaid_x, u32 ntid_x, u32 tid_x

struct kernel {
    const char *name, *const *module;
    void (*run)(THREAD);
};

// Each ends with a null.
extern const char *const stand_in_modules[];
extern const struct kernel stand_in_kernels[];

// Both abort unless the bytes are device memory. A card also needs each access aligned to its size.
__attribute__((visibility("hidden"))) void *device_memory(u64 address, u64 size), *aligned(u64 address, u64 size);
__attribute__((visibility("hidden"))) u32 dp4a(u32 a, u32 b, u32 sum);
