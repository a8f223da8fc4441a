//! Calls with ffmpeg and GStreamer.

use std::fs;

use crate::support::*;

struct Codec {
    payload: &'static str,
    rate: u32,
    /// How alike the sound must stay.
    likeness: f32,
    ffmpeg: &'static str,
    caps: &'static str,
    gstreamer_out: &'static str,
    gstreamer_in: &'static str,
}

const CODECS: [Codec; 7] = [
    Codec {
        payload: "L8",
        rate: 8000,
        likeness: 0.99,
        ffmpeg: "-c:a pcm_u8 -payload_type 100",
        caps: "L8,clock-rate=8000,channels=1,payload=100",
        gstreamer_out: "rtpL8pay pt=100",
        gstreamer_in: "rtpL8depay",
    },
    Codec {
        payload: "L16",
        rate: 44100,
        likeness: 0.9999,
        ffmpeg: "-c:a pcm_s16be",
        caps: "L16,clock-rate=44100,channels=1,payload=11",
        gstreamer_out: "rtpL16pay ! application/x-rtp,payload=11",
        gstreamer_in: "rtpL16depay",
    },
    Codec {
        payload: "10",
        rate: 44100,
        likeness: 0.9999,
        ffmpeg: "-c:a pcm_s16be -af pan=stereo|c0=c0|c1=c0",
        caps: "L16,clock-rate=44100,channels=2,payload=10",
        gstreamer_out: "audio/x-raw,channels=2 ! rtpL16pay ! application/x-rtp,payload=10",
        gstreamer_in: "rtpL16depay",
    },
    Codec {
        payload: "PCMU",
        rate: 8000,
        likeness: 0.999,
        ffmpeg: "-c:a pcm_mulaw",
        caps: "PCMU,clock-rate=8000,payload=0",
        gstreamer_out: "mulawenc ! rtppcmupay",
        gstreamer_in: "rtppcmudepay ! mulawdec",
    },
    Codec {
        payload: "8",
        rate: 8000,
        likeness: 0.999,
        ffmpeg: "-c:a pcm_alaw",
        caps: "PCMA,clock-rate=8000,payload=8",
        gstreamer_out: "alawenc ! rtppcmapay",
        gstreamer_in: "rtppcmadepay ! alawdec",
    },
    Codec {
        payload: "G.722",
        rate: 16000,
        likeness: 0.99,
        ffmpeg: "-c:a g722",
        caps: "G722,clock-rate=8000,payload=9",
        gstreamer_out: "avenc_g722 ! rtpg722pay",
        gstreamer_in: "rtpg722depay ! avdec_g722",
    },
    Codec {
        payload: "opus",
        rate: 48000,
        likeness: 0.9,
        ffmpeg: "-c:a libopus -payload_type 111",
        caps: "OPUS,clock-rate=48000,payload=111",
        gstreamer_out: "opusenc ! rtpopuspay pt=111",
        gstreamer_in: "rtpopusdepay ! opusdec",
    },
];

/// A glide from 300 to 900 Hz, which matches itself at one offset only.
fn glide(rate: u32) -> Vec<i16> {
    let at = |n| f64::from(n) / f64::from(rate);
    (0..rate * 3 / 5)
        .map(|n| (12000.0 * (std::f64::consts::TAU * (300.0 + 500.0 * at(n)) * at(n)).sin()) as i16)
        .collect()
}

impl Codec {
    /// A folder with the glide in `in.wav`, three times, so that a hiccup in one does no harm.
    fn folder(&self) -> Folder {
        let folder = Folder::new();
        folder.write_wav("in.wav", self.rate, &glide(self.rate).repeat(3));
        folder
    }

    #[track_caller]
    fn expect_glide(&self, folder: &Folder) {
        let (rate, heard) = folder.read_wav("out.wav");
        let glide = floats(&glide(self.rate));
        let (likeness, gain) =
            best_match(&floats(&heard), &glide[glide.len() / 6..glide.len() * 5 / 6]);
        assert!(
            rate == self.rate && likeness > self.likeness && (gain - 1.0).abs() < 0.15,
            "{}: {likeness} at gain {gain}",
            self.payload
        );
    }

    /// `sender` makes the command that sends to a port.
    fn expect_heard_from(&self, sender: impl Fn(u16) -> String) {
        let folder = self.folder();
        let port = free_port();
        let mut first = folder.first(port, "-c -k5000 --input none --output out.wav");
        folder.run(&sender(port));
        first.ends_with(0);
        assert_eq!(
            (first.marks("sxd"), first.marks("+").is_empty()),
            (String::new(), false),
            "{}",
            self.payload
        );
        self.expect_glide(&folder);
    }

    fn second(&self, port: u16, options: &str) -> String {
        format!(
            "conf second 127.0.0.1:{port} -p{} -y{} --output none {options}",
            free_port(),
            self.payload
        )
    }
}

fn wait_until_bound(port: u16) {
    let entry = format!(":{port:04X} ");
    let has = |table| fs::read_to_string(table).is_ok_and(|table| table.contains(&entry));
    wait_until("the peer listens", || has("/proc/net/udp") || has("/proc/net/udp6"));
}

fn for_each_codec(test: impl Fn(&Codec) + Sync) {
    std::thread::scope(|scope| CODECS.iter().for_each(|codec| drop(scope.spawn(|| test(codec)))));
}

#[test]
fn we_hear_ffmpeg() {
    for_each_codec(|codec| {
        codec.expect_heard_from(|port| {
            format!(
                "ffmpeg -re -i in.wav {} -f rtp -rtpflags send_bye rtp://127.0.0.1:{port}",
                codec.ffmpeg
            )
        });
    });
}

#[test]
fn we_hear_gstreamer() {
    for_each_codec(|codec| {
        let folder = codec.folder();
        let port = free_port();
        let mut first = folder.first(port, "-c -k1000 --input none --output out.wav");
        folder.run(&format!(
            "gst-launch-1.0 filesrc location=in.wav ! wavparse ! audioconvert dithering=none ! {} ! udpsink host=127.0.0.1 port={port}",
            codec.gstreamer_out
        ));
        folder.wait_for_samples("out.wav", codec.rate * 9 / 5);
        first.interrupt();
        codec.expect_glide(&folder);
    });
}

#[test]
fn ffmpeg_opens_our_sdp_and_hears_us() {
    for_each_codec(|codec| {
        let folder = codec.folder();
        let port = free_port();
        folder.run(&codec.second(port, "--input none --sdp-out call.sdp --duration 0.01"));
        // ffmpeg does not know L8 by name.
        let decoder = if codec.payload == "L8" { "-c:a pcm_u8" } else { "" };
        let mut ffmpeg = folder.start(&format!("ffmpeg -protocol_whitelist file,udp,rtp -localaddr 127.0.0.1 {decoder} -i call.sdp -ac 1 -t 1.5 out.wav"));
        wait_until_bound(port + 1);
        let _second = folder.start(&codec.second(port, "--input in.wav"));
        ffmpeg.ends_with(0);
        codec.expect_glide(&folder);
    });
}

#[test]
fn gstreamer_hears_us() {
    for_each_codec(|codec| {
        let folder = codec.folder();
        let port = free_port();
        let mut gstreamer = folder.start(&format!(
            "gst-launch-1.0 udpsrc address=127.0.0.1 port={port} num-buffers=120 \
             caps=application/x-rtp,media=audio,encoding-name={} ! {} ! audioconvert dithering=none \
             ! audio/x-raw,format=S16LE,channels=1 ! wavenc ! filesink location=out.wav",
            codec.caps, codec.gstreamer_in
        ));
        wait_until_bound(port);
        let _second = folder.start(&codec.second(port, "--input in.wav"));
        gstreamer.ends_with(0);
        codec.expect_glide(&folder);
    });
}

#[test]
fn ffmpegs_own_sdp_defines_any_rate() {
    let codec = Codec { payload: "PCMU/16000", rate: 16000, ..CODECS[3] };
    let folder = codec.folder();
    let port = free_port();
    let send = |options| {
        format!(
            "ffmpeg {options} -i in.wav -c:a pcm_mulaw -f rtp -rtpflags send_bye rtp://127.0.0.1:{port}"
        )
    };
    let sdp = folder.run(&send("-t 0.1"));
    fs::write(folder.path("in.sdp"), sdp.replace('\r', "").replace('\n', "\r\n")).unwrap();
    let mut first = folder.first(port, "--sdp in.sdp -k5000 --input none --output out.wav");
    folder.run(&send("-re"));
    first.ends_with(0);
    codec.expect_glide(&folder);
}

#[test]
fn gstreamers_rtpbin_takes_our_reports_and_we_take_its() {
    let folder = Folder::new();
    let port = free_port();
    let own = free_port();
    let mut command = folder.command(&format!(
        "gst-launch-1.0 -m rtpbin name=rtp \
         udpsrc address=127.0.0.1 port={port} caps=application/x-rtp,media=audio,encoding-name={} ! rtp.recv_rtp_sink_0 \
         udpsrc address=127.0.0.1 port={} ! rtp.recv_rtcp_sink_0 \
         audiotestsrc is-live=true ! mulawenc ! rtppcmupay ! rtp.send_rtp_sink_0 \
         rtp.send_rtp_src_0 ! udpsink host=127.0.0.1 port={own} \
         rtp.send_rtcp_src_0 ! udpsink host=127.0.0.1 port={} sync=false async=false \
         rtp. ! rtppcmudepay ! fakesink async=false",
        CODECS[3].caps,
        port + 1,
        own + 1
    ));
    let gstreamer = Process::start(
        command.env("GST_DEBUG", "rtpsession:5,rtpsource:5").env("GST_DEBUG_NO_COLOR", "1"),
    );
    wait_until_bound(port + 1);
    let mut second =
        folder.start(&format!("conf second 127.0.0.1:{port} -p{own} -y0 --cname ana@lab {QUIET}"));
    wait_until("each end knows the other", || {
        gstreamer.stdout().contains("ana") && second.stdout().contains("Peer TOOL: GStreamer")
    });
    second.interrupt();
    let log = gstreamer.stderr();
    assert!(
        log.contains("got SR packet: SSRC 00000001")
            && log.contains("got RB packet")
            && !log.contains("invalid RTCP")
    );
}
