// The workload's database in a dqlite cluster. Its name is IP:PORT/DATABASE, with the address of any node.
//
// dqlite's own driver is in Go. This client speaks the wire protocol itself, straight to the leader, so a
// transaction costs dqlite one round trip and nothing more. A message is a header and a body of 64-bit words.

#include <arpa/inet.h>
#include <err.h>
#include <netinet/tcp.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "database.h"

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "words are sent as they are in memory");

enum { PROTOCOL_VERSION = 1, INTEGER_TYPE = 1, BUSY_CODE = 5, MOST_WORDS = 512 };
enum request { LEADER = 0, OPEN = 3, PREPARE = 4, EXECUTE = 5, QUERY = 6 };
enum response { FAILURE = 0, NODE = 1, DATABASE = 4, STATEMENT = 5, RESULT = 6, ROWS = 7 };

// dqlite does not wait for a lock, so the client must. This is also the first pause of SQLite's busy handler.
enum { BUSY_PAUSE_US = 1000 };

struct message {
    uint32_t words;
    uint8_t type;
    uint8_t unused[3];
    uint64_t body[MOST_WORDS];
};

static int connection;
static struct message request, response;
// The database's id and the statement's, in one word, as requests name them.
static uint64_t statement;
static bool is_query, has_parameter;

static void begin_request(enum request type) {
    request.type = type;
    request.words = 0;
}

static void add_word(uint64_t word) {
    if (request.words == MOST_WORDS) errx(1, "the request is too long");
    request.body[request.words++] = word;
}

// A text ends with a zero byte, and is padded to whole words.
static void add_text(const char *text) {
    size_t length = strlen(text);
    for (size_t at = 0; at <= length; at += 8) {
        uint64_t word = 0;
        memcpy(&word, text + at, length - at < 8 ? length - at : 8);
        add_word(word);
    }
}

static size_t length_of(const struct message *message) { return 8 + 8 * (size_t)message->words; }

static void send_bytes(const void *bytes, size_t length) {
    if (send(connection, bytes, length, MSG_NOSIGNAL) != (ssize_t)length) err(1, "cannot send to dqlite");
}

// The text that begins at this word of the response.
static const char *text_at(size_t word) {
    const char *text = (const char *)&response.body[word];
    if (word >= response.words || !memchr(text, 0, 8 * (response.words - word))) errx(1, "a text is missing");
    return text;
}

// Sends the request and reads the response, again and again while the database is busy.
static void call(enum response expected) {
    for (;;) {
        send_bytes(&request, length_of(&request));
        for (size_t length = 0; length < 8 || length < length_of(&response);) {
            if (length == sizeof response) errx(1, "dqlite's response is too long");
            ssize_t received = recv(connection, (char *)&response + length, sizeof response - length, 0);
            if (received <= 0) errx(1, "the connection to dqlite has ended");
            length += (size_t)received;
        }
        if (response.type == expected) return;
        if (response.type != FAILURE) errx(1, "dqlite sent a response of type %d", response.type);
        if ((response.body[0] & 0xff) != BUSY_CODE) errx(1, "dqlite: %s", text_at(1));
        usleep(BUSY_PAUSE_US);
    }
}

static void connect_to(const char *node) {
    char host[INET_ADDRSTRLEN];
    uint16_t port;
    struct sockaddr_in address = {.sin_family = AF_INET};
    if (sscanf(node, "%15[0-9.]:%hu", host, &port) != 2 || inet_pton(AF_INET, host, &address.sin_addr) != 1)
        errx(1, "\"%s\" is not the address of a node", node);
    address.sin_port = htons(port);

    int on = 1;
    connection = socket(AF_INET, SOCK_STREAM, 0);
    if (connection < 0 || setsockopt(connection, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) != 0 ||
        connect(connection, (struct sockaddr *)&address, sizeof address) != 0)
        err(1, "cannot connect to %s", node);
    uint64_t version = PROTOCOL_VERSION;
    send_bytes(&version, sizeof version);
}

static void connect_to_leader(const char *any_node) {
    connect_to(any_node);
    begin_request(LEADER);
    add_word(0);
    call(NODE);
    close(connection);
    if (*text_at(1) == '\0') errx(1, "dqlite has no leader");
    connect_to(text_at(1));
}

void database_open(const char *name, const char *pragmas, const char *sql) {
    const char *slash = strchr(name, '/');
    if (!slash || *pragmas != '\0') errx(2, "dqlite needs IP:PORT/DATABASE, and takes no pragmas");
    connect_to_leader(name);

    begin_request(OPEN);
    add_text(slash + 1);
    // The flags and the name of a VFS are not used.
    add_word(0);
    add_text("");
    call(DATABASE);

    begin_request(PREPARE);
    add_word((uint32_t)response.body[0]);
    add_text(sql);
    call(STATEMENT);
    statement = response.body[0];
    has_parameter = response.body[1] > 0;
    is_query = strncmp(sql, "SELECT", strlen("SELECT")) == 0;
}

int64_t database_run(int64_t key) {
    begin_request(is_query ? QUERY : EXECUTE);
    add_word(statement);
    if (has_parameter) {
        // One byte counts the parameters, and one gives the type of each.
        add_word(1 | INTEGER_TYPE << 8);
        add_word((uint64_t)key);
    }
    call(is_query ? ROWS : RESULT);
    if (!is_query) return (int64_t)response.body[1];

    // The rows end with the last one's type, its value, and a word of ones.
    const uint64_t *end = response.body + response.words;
    if (response.words < 5 || end[-3] != INTEGER_TYPE || end[-1] != UINT64_MAX)
        errx(1, "the query did not select an integer");
    return (int64_t)end[-2];
}

void database_close(void) { close(connection); }
