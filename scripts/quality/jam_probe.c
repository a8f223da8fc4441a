// Plays a looped stereo signal into JACK, and records what comes back.
// Usage: jam_probe SIGNAL PAIRS SPACING FRAMES RECORDING
//
// Both files hold interleaved floats. Each pair of ports plays SPACING frames ahead of the pair before it.
// SIGUSR1 starts a recording of FRAMES frames. It then prints the frame time of the first, and the xruns.
//
// Playing and recording are separate clients, because a loop in JACK's graph would add a period of delay.

#include <jack/jack.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { MAX_PORTS = 32 };

static jack_client_t *source, *sink;
static jack_port_t *outputs[MAX_PORTS], *inputs[MAX_PORTS];
static float *sound, *recording;
static size_t ports, spacing, sound_frames, recording_frames;
static jack_nframes_t start;
static atomic_bool is_recording, is_done;
static atomic_int xruns;

static void require(int holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "jam_probe: cannot %s\n", what);
        exit(1);
    }
}

static int play(jack_nframes_t frames, void *unused) {
    size_t now = jack_last_frame_time(source);
    for (size_t port = 0; port < ports; port++) {
        float *samples = jack_port_get_buffer(outputs[port], frames);
        for (size_t i = 0; i < frames; i++)
            samples[i] = sound[(now + i + port / 2 * spacing) % sound_frames * 2 + port % 2];
    }
    return 0;
}

static int record(jack_nframes_t frames, void *unused) {
    if (!is_recording || is_done)
        return 0;
    int at = (int)(jack_last_frame_time(sink) - start);
    if (at < 0)
        return 0;
    if (at + frames > recording_frames) {
        is_done = 1;
        return 0;
    }
    for (size_t port = 0; port < ports; port++) {
        const float *samples = jack_port_get_buffer(inputs[port], frames);
        for (size_t i = 0; i < frames; i++)
            recording[(at + i) * ports + port] = samples[i];
    }
    return 0;
}

static int count_xrun(void *unused) {
    xruns += is_recording && !is_done;
    return 0;
}

static jack_client_t *open_client(const char *name, JackProcessCallback process, jack_port_t **own, int direction) {
    jack_client_t *client = jack_client_open(name, JackNoStartServer, NULL);
    require(client != NULL, "reach JACK");
    for (size_t port = 0; port < ports; port++) {
        char label[32];
        snprintf(label, sizeof label, "%zu_%zu", port / 2, port % 2);
        own[port] = jack_port_register(client, label, JACK_DEFAULT_AUDIO_TYPE, direction, 0);
        require(own[port] != NULL, "register a port");
    }
    jack_set_process_callback(client, process, NULL);
    return client;
}

static void read_sound(const char *path) {
    FILE *file = fopen(path, "rb");
    require(file && !fseek(file, 0, SEEK_END), "open the signal");
    sound_frames = ftell(file) / (2 * sizeof(float));
    rewind(file);
    sound = calloc(sound_frames, 2 * sizeof(float));
    require(sound && fread(sound, 2 * sizeof(float), sound_frames, file) == sound_frames, "read the signal");
    fclose(file);
}

int main(int count, char **arguments) {
    require(count == 6, "run without SIGNAL PAIRS SPACING FRAMES RECORDING");
    read_sound(arguments[1]);
    ports = 2 * atol(arguments[2]);
    spacing = atol(arguments[3]);
    recording_frames = atol(arguments[4]);
    require(ports <= MAX_PORTS, "have so many ports");

    // Every page is touched now, so that the callback takes no page fault.
    size_t bytes = recording_frames * ports * sizeof(float);
    recording = malloc(bytes);
    require(recording != NULL, "hold the recording");
    explicit_bzero(recording, bytes);

    sigset_t go;
    sigemptyset(&go);
    sigaddset(&go, SIGUSR1);
    sigprocmask(SIG_BLOCK, &go, NULL);

    source = open_client("source", play, outputs, JackPortIsOutput);
    sink = open_client("sink", record, inputs, JackPortIsInput);
    jack_set_xrun_callback(sink, count_xrun, NULL);
    require(!jack_activate(source) && !jack_activate(sink), "activate the clients");

    int received;
    sigwait(&go, &received);
    start = jack_last_frame_time(sink) + 8 * jack_get_buffer_size(sink);
    is_recording = 1;
    while (!is_done)
        usleep(20000);

    FILE *file = fopen(arguments[5], "wb");
    require(file && fwrite(recording, 1, bytes, file) == bytes && !fclose(file), "write the recording");
    printf("recorded %u %d\n", start, xruns);
    jack_client_close(sink);
    jack_client_close(source);
    return 0;
}
