// Repeats one SQL statement for some time, and prints as JSON how that went.
//
// It is in C so that no interpreter or driver hides the difference between the databases.

#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "database.h"

static const char USAGE[] =
    "usage: workload DATABASE PRAGMAS SQL SECONDS KEYS\n"
    "With 0 seconds the statement runs once. Its parameter is drawn at random from 1 to KEYS.";

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static long number_from(const char *text, long least) {
    char *end;
    long number = strtol(text, &end, 10);
    if (end == text || *end != '\0' || number < least) errx(2, "%s", USAGE);
    return number;
}

int main(int argc, char **argv) {
    if (argc != 6) errx(2, "%s", USAGE);
    long seconds = number_from(argv[4], 0), keys = number_from(argv[5], 1);
    srandom((unsigned)getpid());
    database_open(argv[1], argv[2], argv[3]);

    int64_t transactions = 0, total = 0;
    double began = now(), ended = began, slowest = 0;
    do {
        double previous = ended;
        total += database_run(1 + random() % keys);
        transactions++;
        ended = now();
        if (ended - previous > slowest) slowest = ended - previous;
    } while (ended - began < (double)seconds);

    database_close();
    printf("{\"transactions\": %" PRId64 ", \"total\": %" PRId64 ", ", transactions, total);
    printf("\"seconds\": %.9f, \"slowest_seconds\": %.9f}\n", ended - began, slowest);
    return 0;
}
