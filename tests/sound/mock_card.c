/* An ALSA plug-in that behaves like a sound card: one format, one rate, a clock of its own.
 *
 *   format, rate   all that it supports
 *   gains          a number for each channel, by which it records a tone at half of full scale
 *   card           the tone has 997 Hz on card 0, and 1499 Hz on any other
 *
 * What it plays on its first channel goes to the file "played", as 16-bit samples.
 * While a file "unplugged" exists, it is gone.
 */

#include <alsa/asoundlib.h>
#include <alsa/pcm_external.h>
#include <math.h>
#include <stdint.h>
#include <sys/timerfd.h>

#define MAX_CHANNELS 32

struct card {
    snd_pcm_ioplug_t io;
    double gains[MAX_CHANNELS];
    double hertz;
    FILE *played;
    /* Frames since the stream was prepared: that the card has passed, and that the program has. */
    uint64_t elapsed, transferred;
};

static int is_unplugged(void) { return access("unplugged", F_OK) == 0; }

static int set_timer(snd_pcm_ioplug_t *io, long nanoseconds) {
    struct itimerspec timer = {{0, nanoseconds}, {0, nanoseconds}};
    return timerfd_settime(io->poll_fd, 0, &timer, NULL);
}

static int start(snd_pcm_ioplug_t *io) {
    uint64_t ticks;
    while (read(io->poll_fd, &ticks, sizeof ticks) > 0) {}
    return set_timer(io, (long)(1e9 * io->period_size / io->rate));
}

static int stop(snd_pcm_ioplug_t *io) { return set_timer(io, 0); }

static int prepare(snd_pcm_ioplug_t *io) {
    struct card *card = io->private_data;
    card->elapsed = card->transferred = 0;
    /* A speaker that has not started has room, so a poll must return. */
    return set_timer(io, io->stream == SND_PCM_STREAM_PLAYBACK ? 100000 : 0);
}

static void advance(struct card *card) {
    uint64_t ticks;
    if (read(card->io.poll_fd, &ticks, sizeof ticks) > 0 && card->io.state == SND_PCM_STATE_RUNNING)
        card->elapsed += ticks * card->io.period_size;
}

static snd_pcm_sframes_t pointer(snd_pcm_ioplug_t *io) {
    struct card *card = io->private_data;
    advance(card);
    uint64_t limit = card->transferred + (io->stream == SND_PCM_STREAM_CAPTURE ? io->buffer_size : 0);
    if (card->elapsed >= limit && io->state == SND_PCM_STATE_RUNNING) return -EPIPE;
    return (snd_pcm_sframes_t)card->elapsed;
}

static int poll_revents(snd_pcm_ioplug_t *io, struct pollfd *fds, unsigned count, unsigned short *events) {
    (void)fds, (void)count;
    advance(io->private_data);
    *events = is_unplugged() ? POLLHUP : io->stream == SND_PCM_STREAM_CAPTURE ? POLLIN : POLLOUT;
    return 0;
}

static snd_pcm_sframes_t transfer(snd_pcm_ioplug_t *io, const snd_pcm_channel_area_t *areas, snd_pcm_uframes_t offset,
                                  snd_pcm_uframes_t frames) {
    struct card *card = io->private_data;
    int width = snd_pcm_format_physical_width(io->format) / 8;
    uint64_t position = io->appl_ptr;
    for (snd_pcm_uframes_t frame = 0; frame < frames; frame++) {
        double tone = 16384 * sin(2 * M_PI * card->hertz * (double)(position + frame) / io->rate);
        for (unsigned channel = 0; channel < io->channels; channel++) {
            const snd_pcm_channel_area_t *area = &areas[channel];
            char *sample = (char *)area->addr + (area->first + area->step * (offset + frame)) / 8;
            if (io->stream == SND_PCM_STREAM_CAPTURE) {
                int16_t value = (int16_t)(card->gains[channel] * tone);
                memset(sample, 0, width);
                memcpy(sample + width - 2, &value, 2);
            } else if (channel == 0) {
                fwrite(sample + width - 2, 2, 1, card->played);
            }
        }
    }
    card->transferred = position + frames;
    return (snd_pcm_sframes_t)frames;
}

static int release(snd_pcm_ioplug_t *io) {
    struct card *card = io->private_data;
    fclose(card->played);
    close(io->poll_fd);
    free(card);
    return 0;
}

static const snd_pcm_ioplug_callback_t CALLBACKS = {.start = start, .stop = stop, .prepare = prepare, .pointer = pointer,
                                                    .poll_revents = poll_revents, .transfer = transfer, .close = release};

static const char *setting(snd_config_t *settings, const char *key, const char *otherwise) {
    snd_config_t *node;
    const char *text;
    return snd_config_search(settings, key, &node) < 0 || snd_config_get_string(node, &text) < 0 ? otherwise : text;
}

SND_PCM_PLUGIN_DEFINE_FUNC(mock) {
    (void)root;
    if (is_unplugged()) return -ENODEV;
    struct card *card = calloc(1, sizeof *card);
    unsigned channels = 0;
    for (char *rest = (char *)setting(conf, "gains", "1"); *rest && channels < MAX_CHANNELS;)
        card->gains[channels++] = strtod(rest, &rest);
    card->hertz = atoi(setting(conf, "card", "0")) ? 1499 : 997;
    card->played = fopen("played", "a");
    card->io = (snd_pcm_ioplug_t){.version = SND_PCM_IOPLUG_VERSION, .name = "Mock card",
                                  .flags = SND_PCM_IOPLUG_FLAG_BOUNDARY_WA, .poll_events = POLLIN,
                                  .poll_fd = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK),
                                  .callback = &CALLBACKS, .private_data = card};
    int error = snd_pcm_ioplug_create(&card->io, name, stream, mode);
    if (error < 0) return error;

    unsigned accesses[] = {SND_PCM_ACCESS_RW_INTERLEAVED, SND_PCM_ACCESS_MMAP_INTERLEAVED};
    unsigned format = (unsigned)snd_pcm_format_value(setting(conf, "format", "S16_LE"));
    unsigned rate = (unsigned)atoi(setting(conf, "rate", "48000"));
    snd_pcm_ioplug_set_param_list(&card->io, SND_PCM_IOPLUG_HW_ACCESS, 2, accesses);
    snd_pcm_ioplug_set_param_list(&card->io, SND_PCM_IOPLUG_HW_FORMAT, 1, &format);
    snd_pcm_ioplug_set_param_minmax(&card->io, SND_PCM_IOPLUG_HW_RATE, rate, rate);
    snd_pcm_ioplug_set_param_minmax(&card->io, SND_PCM_IOPLUG_HW_CHANNELS, channels, channels);
    snd_pcm_ioplug_set_param_minmax(&card->io, SND_PCM_IOPLUG_HW_PERIOD_BYTES, 64, 1 << 18);
    snd_pcm_ioplug_set_param_minmax(&card->io, SND_PCM_IOPLUG_HW_PERIODS, 2, 16);
    *pcmp = card->io.pcm;
    return 0;
}

SND_PCM_PLUGIN_SYMBOL(mock)
