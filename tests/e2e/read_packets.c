/* Prints the RTP packet in the first file and the RTCP datagram in the second. */
#include <stdio.h>

#include "rtp.h.reference"

static size_t load(const char *path, void *into, size_t room) {
    FILE *file = fopen(path, "rb");
    size_t size = file ? fread(into, 1, room, file) : 0;
    if (file) fclose(file);
    return size;
}

static void print_rtcp(const struct rtcp_header *header) {
    if (header->type == RTCP_SR) {
        const struct rtcp_sender_report *report = (const void *)header;
        const struct rtcp_report_block *block = (const void *)(report + 1);
        printf("SR v%u ssrc %u packets %u octets %u\n", rtcp_version(header), ntohl(report->ssrc),
               ntohl(report->packets), ntohl(report->octets));
        for (unsigned n = 0; n < rtcp_count(header); n++, block++)
            printf("block ssrc %u lost %d highest %u\n", ntohl(block->ssrc), rtcp_lost(block),
                   ntohl(block->highest_sequence));
    } else if (header->type == RTCP_SDES) {
        const struct sdes_item *item = (const void *)((const struct rtcp_sdes *)header + 1);
        for (; item->type != SDES_END; item = (const void *)(item->text + item->length))
            if (item->type != SDES_TOOL) printf("SDES %u %.*s\n", item->type, item->length, item->text);
    } else if (header->type == RTCP_BYE) {
        printf("BYE ssrc %u\n", ntohl(((const struct rtcp_bye *)header)->ssrc));
    }
}

int main(int argc, char **argv) {
    static _Alignas(4) uint8_t bytes[2048];
    if (argc != 3) return 2;

    size_t size = load(argv[1], bytes, sizeof bytes);
    const struct rtp_header *rtp = (const void *)bytes;
    printf("RTP v%u p%u x%u cc%u m%u type %u seq %u timestamp %u ssrc %u payload %zu\n",
           rtp_version(rtp), rtp_has_padding(rtp), rtp_has_extension(rtp), rtp_csrc_count(rtp),
           rtp_marker(rtp), rtp_payload_type(rtp), ntohs(rtp->sequence), ntohl(rtp->timestamp),
           ntohl(rtp->ssrc), size - sizeof *rtp);

    size = load(argv[2], bytes, sizeof bytes);
    for (size_t at = 0; at < size; at += rtcp_size((const void *)(bytes + at)))
        print_rtcp((const void *)(bytes + at));
    return 0;
}
