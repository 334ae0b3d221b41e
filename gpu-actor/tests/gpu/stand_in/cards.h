// The pretended cards. STAND_IN_CARDS has a line for each: its number, and then words that describe it.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

typedef unsigned long long u64;

static char *cards[16];
static int card_count;

__attribute__((constructor)) static void read_cards(void) {
    char *rest, *text = getenv("STAND_IN_CARDS");
    for (char *line = strtok_r(strdup(text ? text : ""), "\n", &rest); line && card_count < 16;
         line = strtok_r(NULL, "\n", &rest))
        cards[card_count++] = line;
}

static int number(const char *card) { return atoi(card); }
static int has(const char *card, const char *word) { return strstr(card, word) != NULL; }
static u64 vram(const char *card) { return (u64)number(card) << 33; }

// The file that a word such as ` lost=PATH` names, or "".
static const char *file_of(const char *card, const char *key, char path[static 4096]) {
    const char *word = strstr(card, key);
    return word && sscanf(word + strlen(key), "%4095s", path) == 1 ? path : "";
}

static int has_appeared(const char *card, const char *key) {
    char path[4096];
    return access(file_of(card, key, path), F_OK) == 0;
}

static int is_lost(const char *card) { return has_appeared(card, " lost="); }
