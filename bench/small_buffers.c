// Preloaded, this caps socket buffers as `net.core.rmem_max = 212992` does. That setting is the whole machine's.
#define _GNU_SOURCE
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

int setsockopt(int socket, int level, int name, const void *value, socklen_t length) {
    static const int cap = 212992;
    int is_buffer = level == SOL_SOCKET && (name == SO_RCVBUF || name == SO_SNDBUF) && length == sizeof cap;
    return syscall(SYS_setsockopt, socket, level, name, is_buffer && *(const int *)value > cap ? &cap : value, length);
}
