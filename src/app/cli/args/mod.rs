//! The commands and options, with their help texts.

mod examples;
mod grading;
mod inspect;
mod phones;

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{ArgGroup, Args, Parser, Subcommand};

use super::destination::{Destination, room_name};
use super::values::{self, number, refuse};
use crate::app::control::Verb;
use crate::app::public_address::PublicAddress;
use crate::endpoint::room::MAX_MEMBERS;
use crate::io::audio::{InputChoice, OutputChoice, RawFormat};
use crate::io::impair::Impairment;
use crate::io::net::{Dscp, Target};
use crate::media::playout::{Concealment, Delay};
use crate::wire::payload::{CHANNELS, PCM_RATES};
use examples::{CONFERENCE_EXAMPLES, CONTROL_EXAMPLES, EXAMPLES, INSPECT_EXAMPLES};
pub(super) use inspect::Inspect;
pub(super) use phones::{Callee, LineOptions, SipOptions};

/// Audio calls and conferences over RTP.
#[derive(Debug, Parser)]
#[command(name = "conf", bin_name = "conf", version, after_help = EXAMPLES)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Wait for a call, and answer in the caller's audio format
    #[command(after_help = EXAMPLES, allow_negative_numbers = true)]
    First(First),
    /// Call a host or a multicast group
    #[command(after_help = EXAMPLES, allow_negative_numbers = true)]
    Second(Second),
    /// Run a conference server, which mixes the audio of everyone in a room
    #[command(after_help = CONFERENCE_EXAMPLES, allow_negative_numbers = true)]
    Serve(Serve),
    /// Join a room of a conference server
    #[command(after_help = CONFERENCE_EXAMPLES, allow_negative_numbers = true)]
    Join(Join),
    /// Take part in a conference on a multicast group, with no server
    #[command(after_help = CONFERENCE_EXAMPLES, allow_negative_numbers = true)]
    Group(Group),
    /// Work a running call or server through its --control socket
    #[command(after_help = CONTROL_EXAMPLES, subcommand_value_name = "VERB", subcommand_help_heading = "Verbs")]
    Control(Control),
    /// Describe, grade or replay a file of captured packets
    #[command(after_help = INSPECT_EXAMPLES, allow_negative_numbers = true)]
    Inspect(Inspect),
    /// Print a new encryption key, for --key-file or CONF_KEY
    #[command(after_help = "Example:\n  (umask 077; conf key > conf.key)")]
    Key,
    /// List the sound devices that --input and --output accept, or test them
    #[command(allow_negative_numbers = true)]
    Devices(Devices),
    /// Run a short local call with simulated packet loss. Needs no sound card
    Demo {
        /// Where to save the received audio [default: a new file in the temporary folder]
        #[arg(long, value_name = "FILE.wav")]
        output: Option<PathBuf>,
    },
    /// Print a script that lets a shell complete conf's commands and options
    #[command(after_help = "Example:\n  source <(conf completions bash)")]
    Completions {
        /// The shell that will run the script
        shell: clap_complete::Shell,
    },
    /// Print the manual page, which covers every command
    #[command(after_help = "Example:\n  conf man | man -l -")]
    Man,
}

const SECOND_CHOOSES_FORMAT: &str =
    "second chooses the format, and first learns it from the first packet";

#[derive(Debug, Args)]
pub(super) struct First {
    /// Also receive on this multicast group (224.0.0.0 to 239.255.255.255, or IPv6)
    #[arg(short, long, value_name = "GROUP", value_parser = values::group)]
    pub multicast: Option<IpAddr>,

    /// Wait for the call on TCP, for networks that block UDP
    #[arg(long, conflicts_with = "multicast")]
    pub tcp: bool,

    /// Answer the next call after each one. A call also ends when its peer has sent nothing for 30 s
    #[arg(long)]
    pub stay: bool,

    #[arg(short = 'y', long = "payload", value_name = "PAYLOAD", hide = true, value_parser = refuse(SECOND_CHOOSES_FORMAT))]
    _payload: Option<()>,
    #[arg(short = 'l', long = "length", value_name = "MS", hide = true, value_parser = refuse(SECOND_CHOOSES_FORMAT))]
    _length: Option<()>,

    #[command(flatten)]
    pub call: CallOptions,

    #[command(flatten)]
    pub sip: SipOptions,

    #[command(flatten)]
    pub line: LineOptions,
}

#[derive(Debug, Args)]
pub(super) struct Second {
    /// A host name, an IPv4 or IPv6 address, or a multicast group. Use ADDRESS:PORT if the peer's
    /// port differs from -p. A phone is sip:USER@HOST, or sips:USER@HOST for an encrypted call
    pub address: Callee,

    #[command(flatten)]
    pub format: FormatOptions,

    /// Call over TCP, for networks that block UDP
    #[arg(long)]
    pub tcp: bool,

    /// Wait for the network and the peer, and call again when the peer hangs up or has sent nothing
    /// for 30 s
    #[arg(long)]
    pub stay: bool,

    /// Send each audio block again in the next packet (RFC 2198). --rtpmap or --sdp must define a
    /// payload type named red
    #[arg(long, help_heading = "Formats")]
    pub red: bool,

    #[arg(short, long = "multicast", value_name = "GROUP", hide = true,
          value_parser = refuse("-m is for first; second takes the group as its ADDRESS"))]
    _multicast: Option<()>,

    #[command(flatten)]
    pub call: CallOptions,

    #[command(flatten)]
    pub sip: SipOptions,

    #[command(flatten)]
    pub line: LineOptions,
}

#[derive(Debug, Args)]
#[command(group = ArgGroup::new("tls").args(["web", "sip", "account"]).multiple(true))]
pub(super) struct Serve {
    /// The maximum number of participants in each room
    #[arg(long, value_name = "N", default_value = "100", value_parser = number(1..=MAX_MEMBERS))]
    pub max: usize,

    /// Send one shared copy of the mix to this multicast or broadcast address, in the format chosen
    /// with -y
    #[arg(short, long, value_name = "ADDRESS", value_parser = values::group_or_broadcast)]
    pub multicast: Option<IpAddr>,

    /// Hold a room with this name, of up to 32 letters, digits, - and _. Give it once for each room.
    /// A client that names no room enters the first [default: one room, with no name]
    #[arg(long = "room", value_name = "NAME", value_parser = room_name)]
    pub rooms: Vec<String>,
    /// Keep rooms, invitations, bans and mutes in this folder across restarts. Recordings go there too
    #[arg(long, value_name = "DIR")]
    pub state: Option<PathBuf>,
    /// Serve /metrics for Prometheus, and /health, over plain HTTP
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = values::page)]
    pub metrics: Option<Target>,
    /// How many threads mix the rooms. Each room stays on one [default: the processor's cores, if there are or may be several rooms]
    #[arg(long, value_name = "N", value_parser = number(1..=64usize))]
    pub threads: Option<usize>,

    #[command(flatten)]
    pub page: PageOptions,

    #[command(flatten)]
    pub format: FormatOptions,

    #[command(flatten)]
    pub call: CallOptions,

    #[command(flatten)]
    pub sip: SipOptions,

    /// The UDP ports for phones' sound. Each phone takes two [default: 40000-49999]
    #[arg(long, value_name = "LOW-HIGH", help_heading = phones::HEADING, value_parser = phones::port_range)]
    pub sip_ports: Option<RangeInclusive<u16>>,
}

#[derive(Debug, Args)]
pub(super) struct Control {
    /// The path that the running conf was given with --control
    pub socket: PathBuf,
    /// Print the answer as a line of JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub verb: Verb,
}

#[derive(Debug, Args)]
pub(super) struct PageOptions {
    /// Also serve a web page from which browsers can join. Any address other than loopback uses
    /// HTTPS [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDRESS:PORT", num_args = 0..=1, default_missing_value = "127.0.0.1", value_parser = values::page, hide = !cfg!(feature = "web"))]
    pub web: Option<Target>,

    /// Where others reach this server from outside its NAT or container: HOST, HOST:PORT if the
    /// port is mapped to another, or the page's URL at a reverse proxy. If that host's name does
    /// not lead to this server, give the option again with its public IP address
    #[arg(long, value_name = "ADDRESS")]
    pub public_address: Vec<PublicAddress>,

    /// The TLS certificate and its chain, in PEM format, for the web page and for SIP [default: for
    /// the page, a self-signed one]
    #[arg(long, value_name = "FILE", requires_all = ["tls", "cert_key"])]
    pub cert: Option<PathBuf>,

    /// The private key of --cert, in PEM format
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub cert_key: Option<PathBuf>,
}

#[derive(Debug, Args)]
pub(super) struct Join {
    /// The server's host name or address. Use HOST:PORT or -p to choose its port, and HOST/ROOM
    /// or HOST:PORT/ROOM to choose one of its rooms
    #[arg(value_name = "HOST[/ROOM]")]
    pub destination: Destination,

    #[arg(long = "room", value_name = "NAME", hide = true,
          value_parser = refuse("--room is for serve; join takes the room as HOST/ROOM"))]
    _room: Option<()>,

    #[command(flatten)]
    pub format: FormatOptions,

    /// Enter with the invitation in this file, as `conf control SOCKET invite` prints it. The sound is then encrypted
    #[arg(long, value_name = "FILE", conflicts_with_all = ["key_file", "sdp_out"])]
    pub invite_file: Option<PathBuf>,
    /// Use TCP from the start. Without this, conf tries TCP only if UDP gets no answer
    #[arg(long)]
    pub tcp: bool,

    /// Wait for the network, the server and a place in the room, however long that takes
    #[arg(long)]
    pub stay: bool,

    #[command(flatten)]
    pub call: CallOptions,
}

#[derive(Debug, Args)]
pub(super) struct Group {
    /// A multicast address (224.0.0.0 to 239.255.255.255, or IPv6)
    #[arg(value_parser = values::group)]
    pub group: IpAddr,

    /// Wait for the network interface, if it is not there yet
    #[arg(long)]
    pub stay: bool,

    #[command(flatten)]
    pub format: FormatOptions,

    #[command(flatten)]
    pub call: CallOptions,
}

#[derive(Debug, Args)]
pub(super) struct FormatOptions {
    /// The audio format, by name or payload type: L8 (100), L16 (11), PCMU (0), PCMA (8), G722 (9),
    /// L16-stereo (10), opus (111) [default: 100 in a call, opus in a conference or with --music, or the first
    /// format in --sdp]
    #[arg(short = 'y', long)]
    pub payload: Option<String>,

    /// Packet duration in milliseconds. For payload types 100 and 11, the size in bytes is rounded
    /// down to a power of two. A server mixes in frames of 2.5 or 5 ms if it is given one of
    /// those [default: 20, or for `join --music` the room's frames]
    #[arg(short, long, value_name = "MS")]
    pub length: Option<String>,

    /// Sample rate for PCMU, PCMA, L8, L16 or L24, 5000 to 96000 Hz. A rate other than the format's
    /// own is sent as payload type 96
    #[arg(long, value_name = "HZ", value_parser = number(PCM_RATES))]
    pub rate: Option<u32>,
}

/// The options shared by all commands that make a call or join a conference.
#[derive(Debug, Args)]
pub(super) struct CallOptions {
    /// RTP port at both ends, 1 to 65534. RTCP uses the next port
    #[arg(short, long, default_value = "5004", value_parser = number(1..=65534u16))]
    pub port: u16,

    /// Volume of recording and playout, 0 (silence) to 100 (unchanged)
    #[arg(short, long, value_name = "VOL", default_value = "100", value_parser = number(0..=100u8))]
    pub volume: u8,

    /// Print the trace (one character for each packet event), and the playout times at the end
    #[arg(short = 'c', long)]
    pub trace: bool,

    /// Show the full-screen live view. Conferences show it by default on a terminal
    #[arg(long, conflicts_with = "trace")]
    pub ui: bool,

    /// Print plain lines instead of the live view, even on a terminal
    #[arg(long, conflicts_with = "ui")]
    pub no_ui: bool,
    /// Take commands from `conf control` on a Unix socket at this path, which only you can use
    #[arg(long, value_name = "SOCKET")]
    pub control: Option<PathBuf>,

    #[command(flatten)]
    pub playout: PlayoutOptions,

    /// The audio to send: a sound device, jack[:NAME], an audio file, a named pipe, - for standard input,
    /// tone[:HZ] or none [default: the microphone]
    #[arg(long, value_name = "X", help_heading = "Sound",
          value_parser = OsStringValueParser::new().try_map(values::input))]
    pub input: Option<InputChoice>,

    /// Where to play received audio: a sound device, jack[:NAME], a .wav file, a named pipe, - for standard
    /// output, or none [default: the speaker]
    #[arg(long, value_name = "X", help_heading = "Sound",
          value_parser = OsStringValueParser::new().try_map(values::output))]
    pub output: Option<OutputChoice>,

    #[command(flatten)]
    pub microphone: MicrophoneOptions,

    /// Send and play music: stereo Opus at 160 kbit/s with -kauto, and nothing filtered, cut out or
    /// repeated. Other options override it. A server then mixes in frames of 2.5 ms
    #[arg(long, help_heading = "Sound")]
    pub music: bool,

    /// How many channels to record, and to write to a file, 1 to 8 [default: 1, or 2 with --music]
    #[arg(long, value_name = "N", help_heading = "Sound", value_parser = number(CHANNELS))]
    pub channels: Option<u8>,

    /// Read and write pipes and .raw files as 16-bit little-endian samples with no header, at this
    /// sample rate
    #[arg(long, value_name = "RATE[/CHANNELS]", help_heading = "Sound", value_parser = values::raw)]
    pub raw: Option<RawFormat>,

    /// Start with the microphone off. In the live view, m turns it on, and so does t while it is held
    #[arg(long, help_heading = "Sound")]
    pub muted: bool,

    /// Hang up when the call has lasted this many seconds (fractions allowed)
    #[arg(long, value_name = "SECONDS", help_heading = "Sound", value_parser = values::seconds)]
    pub duration: Option<Duration>,

    /// Hang up when the input file ends
    #[arg(long, help_heading = "Sound")]
    pub hang_up: bool,

    /// Remove the speaker's echo from the microphone signal, for a call without headphones
    #[arg(long, help_heading = "Sound")]
    pub echo_cancel: bool,

    /// Turn off echo cancellation. A conference turns it on when input and output are both sound
    /// devices
    #[arg(long, help_heading = "Sound", conflicts_with = "echo_cancel")]
    pub no_echo_cancel: bool,

    /// Suppress steady background noise in the microphone signal
    #[arg(long, help_heading = "Sound")]
    pub denoise: bool,

    /// Send only during talkspurts, and not while you are silent (voice activity detection)
    #[arg(long, help_heading = "Sound")]
    pub vad: bool,

    #[command(flatten)]
    pub types: TypeOptions,

    /// Write an SDP file that lets a media player receive the stream that this end sends
    #[arg(long, value_name = "FILE", help_heading = "Formats")]
    pub sdp_out: Option<PathBuf>,

    /// Opus bitrate in bits per second, 6000 to 510000. 24k means 24000 [default: 32000, or 64000 in stereo; with --music 96000 or 160000]
    #[arg(long, value_name = "BITS", help_heading = "Formats", value_parser = values::bitrate)]
    pub bitrate: Option<u32>,

    /// Lower the Opus bitrate on a congested link, and repair packet loss: on, off, or settings
    /// such as lambda=0.4,upper=12%,lower=2%,pd=10%,pm=10% [default: on with -kauto]
    #[arg(long, value_name = "HOW", help_heading = "Formats", value_parser = values::adaptation)]
    pub adapt: Option<values::Adaptation>,

    /// Encrypt the call with the key in this file. Make it with `conf key`, and give both ends the
    /// same one [default: the key in the environment variable CONF_KEY, if that is set]
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    pub key_file: Option<PathBuf>,

    /// Log packet loss, jitter, jitter buffer delay and more, as one line of JSON per second
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    pub stats: Option<PathBuf>,

    /// Record the call's packets: as pcap if FILE ends in .pcap, otherwise in rtpdump format
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    pub dump: Option<PathBuf>,

    /// Simulate a bad network for the packets that this end sends, for example
    /// loss=5%,burst=2,duplicate=1%,delay=40ms,jitter=20ms,rate=24k,seed=1
    #[arg(long, value_name = "LIST", help_heading = "Network", value_parser = values::impairment)]
    pub impair: Option<Impairment>,

    /// The priority mark of the packets: 0 to 63, a name such as EF or AF41, or none [default: EF,
    /// but none in a plain call with -y100 or -y11]
    #[arg(long, value_name = "CLASS", help_heading = "Network")]
    pub dscp: Option<Dscp>,

    /// The network interface for multicast, by name or address [default: chosen by the routing
    /// table]
    #[arg(long, value_name = "NAME", help_heading = "Network")]
    pub interface: Option<String>,

    /// How many hops multicast packets may travel, 0 to 255
    #[arg(long, value_name = "HOPS", default_value = "1", help_heading = "Network", value_parser = number(0..=255u8))]
    pub ttl: u8,

    /// The canonical name (CNAME) that identifies this end in RTCP [default: user@host]
    #[arg(long, value_name = "TEXT", help_heading = "Network", value_parser = values::item_text)]
    pub cname: Option<String>,

    /// The name that other participants see [default in a conference: your user name]
    #[arg(long, value_name = "TEXT", help_heading = "Network", value_parser = values::item_text)]
    pub name: Option<String>,
}

#[derive(Debug, Args)]
pub(super) struct MicrophoneOptions {
    /// Use only this channel of the microphone, counting from 1 [default: all channels that carry
    /// sound, or with --channels the first so many]
    #[arg(long, value_name = "N", help_heading = "Sound", value_parser = number(1..=64u16))]
    pub input_channel: Option<u16>,

    /// Amplify the input by this many decibels, -60 to 60
    #[arg(long, value_name = "DB", default_value = "0", help_heading = "Sound", value_parser = number(-60.0..=60.0f32))]
    pub gain: f32,
}

#[derive(Debug, Args)]
pub(super) struct Devices {
    /// Show the microphone's level, and play a tone on the speaker
    #[arg(long)]
    pub test: bool,

    /// The microphone to test, or none [default: the system's default device]
    #[arg(long, value_name = "X", requires = "test", help_heading = "Sound",
          value_parser = OsStringValueParser::new().try_map(values::input))]
    pub input: Option<InputChoice>,

    /// The speaker to test, or none [default: the system's default device]
    #[arg(long, value_name = "X", requires = "test", help_heading = "Sound",
          value_parser = OsStringValueParser::new().try_map(values::output))]
    pub output: Option<OutputChoice>,

    #[command(flatten)]
    pub microphone: MicrophoneOptions,

    /// End the test after this many seconds [default: run until Ctrl-C on a terminal, otherwise 5]
    #[arg(long, value_name = "SECONDS", requires = "test", help_heading = "Sound", value_parser = values::seconds)]
    pub duration: Option<Duration>,
}

#[derive(Debug, Args)]
pub(super) struct PlayoutOptions {
    /// Jitter buffer delay: milliseconds of audio to collect before playout starts, 0 to 60000, or
    /// auto to adapt it to the network [default: 100, or auto in a conference, with SIP or with --music]
    #[arg(short = 'k', long, value_name = "MS", value_parser = values::delay)]
    pub buffer: Option<Delay>,

    /// Play a packet that arrives out of order, if it is still in time, instead of concealing it as
    /// lost
    #[arg(long)]
    pub reorder: bool,

    /// Packet loss concealment, which fills in for missing audio: repeat, waveform, best or silence
    /// [default: best with -kauto; otherwise repeat, or for Opus the decoder's own concealment]
    #[arg(long, value_name = "METHOD", value_parser = values::concealment)]
    pub conceal: Option<Concealment>,
}

#[derive(Debug, Args)]
pub(super) struct TypeOptions {
    /// Define a payload type, for example 96=L16/16000. May be given several times
    #[arg(long, value_name = "PT=NAME/RATE[/CHANNELS]", help_heading = "Formats", value_parser = values::mapping)]
    pub rtpmap: Vec<values::Definition>,

    /// Read payload types from an SDP file
    #[arg(long, value_name = "FILE", help_heading = "Formats")]
    pub sdp: Option<PathBuf>,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_grammar_is_consistent() {
        Cli::command().debug_assert();
    }
}
