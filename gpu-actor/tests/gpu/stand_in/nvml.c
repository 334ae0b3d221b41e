// The part of NVML that Troupe uses. A device is its card's line.
#include "cards.h"

enum { INVALID_ARGUMENT = 2, NOT_SUPPORTED = 3, NOT_FOUND = 6, GPU_IS_LOST = 15 };

struct memory { unsigned version; u64 total, reserved, free, used; };
struct utilisation { unsigned gpu, memory; };

#define NEED(lack) if (is_lost(card)) return GPU_IS_LOST; else if (has(card, lack)) return NOT_SUPPORTED

int nvmlInit_v2(void) { return 0; }
int nvmlShutdown(void) { return 0; }
int nvmlDeviceGetCount_v2(unsigned *count) { *count = card_count; return 0; }

int nvmlDeviceGetHandleByIndex_v2(unsigned index, const char **card) {
    if (index >= card_count) return INVALID_ARGUMENT;
    *card = cards[card_count - 1 - index];
    return 0;
}

int nvmlDeviceGetHandleByUUID(const char *wanted, const char **card) {
    for (int i = 0; i < card_count; i++) {
        char uuid[64];
        snprintf(uuid, sizeof uuid, "GPU-f0e1d2c3-b4a5-9687-7869-5a4b3c2d1e%02x", number(cards[i]));
        *card = cards[i];
        if (!strcmp(uuid, wanted)) return 0;
    }
    return NOT_FOUND;
}

int nvmlDeviceGetMinorNumber(const char *card, unsigned *minor) {
    NEED(" no-minor ");
    *minor = 100 + number(card);
    return 0;
}

int nvmlDeviceGetMemoryInfo_v2(const char *card, struct memory *memory) {
    NEED(" no-memory ");
    *memory = (struct memory){memory->version, vram(card), 0, vram(card) / 4, vram(card) / 4 * 3};
    return 0;
}

int nvmlDeviceGetUtilizationRates(const char *card, struct utilisation *rates) {
    NEED(" no-utilisation ");
    *rates = (struct utilisation){number(card), 0};
    return 0;
}
