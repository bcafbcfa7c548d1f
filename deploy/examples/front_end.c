/* A front end in C: noise, and one target at +20 degrees in cell 100, ten frames a second.
 *
 *     sudo apt-get install libzmq3-dev libmsgpack-dev
 *     cc front_end.c -o front_end -lzmq -lm
 *     ./front_end [ENDPOINT [FRAMES]]
 *
 * The wire format is little-endian, so this is for such a processor.
 */

#include <complex.h>
#include <math.h>
#include <msgpack.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
#include <zmq.h>

enum { CELLS = 256, CHANNELS = 8, TARGET_CELL = 100 };
static const char TOPIC[] = "c-example";

static void require(int succeeded, const char *action) {
    if (!succeeded) {
        fprintf(stderr, "cannot %s: %s\n", action, zmq_strerror(zmq_errno()));
        exit(1);
    }
}

/* Your radar's samples go here. */
static void acquire(float complex snapshots[CELLS][CHANNELS]) {
    const double phase_step = M_PI * sin(20 * M_PI / 180); /* half a wavelength apart */
    for (int cell = 0; cell < CELLS; cell++)
        for (int channel = 0; channel < CHANNELS; channel++) {
            snapshots[cell][channel] = sqrt(-log(1 - drand48())) * cexp(2 * M_PI * I * drand48());
            if (cell == TARGET_CELL)
                snapshots[cell][channel] += 10 * cexp(I * phase_step * channel);
        }
}

static void pack_text(msgpack_packer *packer, const char *text) {
    msgpack_pack_str(packer, strlen(text));
    msgpack_pack_str_body(packer, text, strlen(text));
}

static void pack_frame(msgpack_packer *packer, uint64_t seq, const void *samples, size_t bytes) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    msgpack_pack_map(packer, 6);
    pack_text(packer, "v");
    msgpack_pack_int(packer, 1);
    pack_text(packer, "seq");
    msgpack_pack_uint64(packer, seq);
    pack_text(packer, "time_ns");
    msgpack_pack_int64(packer, now.tv_sec * INT64_C(1000000000) + now.tv_nsec);
    pack_text(packer, "dtype");
    pack_text(packer, "complex64");
    pack_text(packer, "shape");
    msgpack_pack_array(packer, 2);
    msgpack_pack_int(packer, CELLS);
    msgpack_pack_int(packer, CHANNELS);
    pack_text(packer, "snapshots");
    msgpack_pack_bin(packer, bytes);
    msgpack_pack_bin_body(packer, samples, bytes);
}

int main(int argc, char **argv) {
    const char *endpoint = argc > 1 ? argv[1] : "tcp://127.0.0.1:5555";
    const uint64_t frames = argc > 2 ? strtoull(argv[2], NULL, 10) : UINT64_MAX;
    const int linger_ms = 2000;

    /* An XPUB is a PUB that tells when the daemon has subscribed. */
    void *context = zmq_ctx_new(), *socket = zmq_socket(context, ZMQ_XPUB);
    zmq_setsockopt(socket, ZMQ_LINGER, &linger_ms, sizeof linger_ms);
    require(zmq_bind(socket, endpoint) == 0, "bind");
    fprintf(stderr, "waiting for a daemon at %s\n", endpoint);
    char subscription;
    require(zmq_recv(socket, &subscription, 1, 0) >= 0, "wait");

    static float complex snapshots[CELLS][CHANNELS];
    msgpack_sbuffer message;
    msgpack_packer packer;
    msgpack_sbuffer_init(&message);
    msgpack_packer_init(&packer, &message, msgpack_sbuffer_write);
    for (uint64_t seq = 0; seq < frames; seq++) {
        acquire(snapshots);
        msgpack_sbuffer_clear(&message);
        pack_frame(&packer, seq, snapshots, sizeof snapshots);
        require(zmq_send(socket, TOPIC, strlen(TOPIC), ZMQ_SNDMORE) >= 0, "send");
        require(zmq_send(socket, message.data, message.size, 0) >= 0, "send");
        usleep(100000);
    }
    msgpack_sbuffer_destroy(&message);
    zmq_close(socket);
    zmq_ctx_term(context);
    return 0;
}
