/* Preloaded, it makes every lock of a file below $NO_LOCKS_IN fail with $NO_LOCKS_ERRNO. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

static int is_refused(int descriptor) {
    const char *mount = getenv("NO_LOCKS_IN"), *code = getenv("NO_LOCKS_ERRNO");
    char link[32], path[PATH_MAX] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    if (!mount || !code || readlink(link, path, sizeof path - 1) < 0) return 0;
    if (strncmp(path, mount, strlen(mount))) return 0;
    errno = atoi(code);
    return 1;
}

int flock(int descriptor, int operation) {
    int (*real)(int, int) = dlsym(RTLD_NEXT, "flock");
    return operation != LOCK_UN && is_refused(descriptor) ? -1 : real(descriptor, operation);
}

int fcntl64(int descriptor, int command, ...) {
    int (*real)(int, int, ...) = dlsym(RTLD_NEXT, "fcntl64");
    va_list rest;
    va_start(rest, command);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    int is_lock = command == F_GETLK || command == F_SETLK || command == F_SETLKW;
    return is_lock && is_refused(descriptor) ? -1 : real(descriptor, command, argument);
}

int fcntl(int descriptor, int command, ...) __attribute__((alias("fcntl64")));
