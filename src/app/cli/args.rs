//! The command line's grammar and help.

use std::env;
use std::ffi::OsString;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Arg, Args, CommandFactory, Parser, Subcommand};

use super::values::{self, number, refuse};
use crate::app::inspect::Part;
use crate::io::audio::{InputChoice, OutputChoice};
use crate::io::impair::Impairment;
use crate::io::net::Target;
use crate::media::playout::{Concealment, Delay};
use crate::wire::payload::PCM_RATES;
use crate::wire::rtp::Ssrc;

const EXAMPLES: &str = "\
Examples:
  conf first                          wait for a call
  conf second HOST -y11 -l20          call HOST with 16-bit sound
  conf second HOST -yopus -kauto      the best sound at the least delay; give first -kauto too
  conf first -m226.0.0.100 -c         wait on a multicast group too, and print the trace
  conf second 226.0.0.100             call that group
  conf second HOST --input talk.wav --output heard.wav --hang-up
                                      call with files in place of a sound card

Exit status: 0 when the call has ended, 1 on a failure, 2 on a wrong command line.";

const CONFERENCE_EXAMPLES: &str = "\
Examples:
  conf serve                          run a room
  conf join HOST --name ana           take part in it
  conf serve --web                    run a room that browsers can join too
  conf serve --output room.wav        record the room too; without options, the operator takes no part
  conf group 226.0.0.100 --name ana   meet on a multicast group, with no server

Exit status: 0 after leaving, 1 on a failure or a refusal, 2 on a wrong command line.";

const INSPECT_EXAMPLES: &str = "\
Examples:
  conf inspect call.pcap              list the streams
  conf inspect call.rtp --check       grade a call of anybody's first and second
  conf inspect *.rtp --check --csv grades.csv --html grades.html
                                      grade a whole class
  conf inspect call.rtp --ssrc 1 -k40 --trace --wav heard.wav
                                      what a receiver would have heard

Exit status: 0 if all is well, 1 on a failure or a broken rule, 2 on a wrong command line.";

/// Audio calls and conferences over RTP.
#[derive(Debug, Parser)]
#[command(name = "conf", bin_name = "conf", version, after_help = EXAMPLES)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Wait for a call, and answer in the caller's format
    #[command(after_help = EXAMPLES, allow_negative_numbers = true)]
    First(First),
    /// Call a host or a multicast group
    #[command(after_help = EXAMPLES, allow_negative_numbers = true)]
    Second(Second),
    /// Run a conference room, which mixes for those who join it
    #[command(after_help = CONFERENCE_EXAMPLES, allow_negative_numbers = true)]
    Serve(Serve),
    /// Take part in a room
    #[command(after_help = CONFERENCE_EXAMPLES, allow_negative_numbers = true)]
    Join(Join),
    /// Take part in a conference on a multicast group, with no server
    #[command(after_help = CONFERENCE_EXAMPLES, allow_negative_numbers = true)]
    Group(Group),
    /// Describe, grade or replay a capture
    #[command(after_help = INSPECT_EXAMPLES, allow_negative_numbers = true)]
    Inspect(Inspect),
    /// Print a new key, for --key-file or CONF_KEY
    #[command(after_help = "Example:\n  (umask 077; conf key > conf.key)")]
    Key,
    /// List the sound devices that --input and --output accept, or test them
    #[command(allow_negative_numbers = true)]
    Devices(Devices),
    /// Run a short call with losses inside this machine, with no sound card
    Demo {
        /// Where to save what was heard [default: a new file in the temporary folder]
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

const FORMAT_IS_SECONDS: &str =
    "second chooses the format, and first learns it from the first packet";

#[derive(Debug, Args)]
pub(super) struct First {
    /// Also receive on this multicast group (224.0.0.0 to 239.255.255.255, or IPv6)
    #[arg(short, long, value_name = "GROUP", value_parser = values::group)]
    pub multicast: Option<IpAddr>,

    /// Wait over TCP, for networks that block UDP
    #[arg(long, conflicts_with = "multicast")]
    pub tcp: bool,

    #[arg(short = 'y', long = "payload", value_name = "PAYLOAD", hide = true, value_parser = refuse(FORMAT_IS_SECONDS))]
    _payload: Option<()>,
    #[arg(short = 'l', long = "length", value_name = "MS", hide = true, value_parser = refuse(FORMAT_IS_SECONDS))]
    _length: Option<()>,

    #[command(flatten)]
    pub call: CallOptions,
}

#[derive(Debug, Args)]
pub(super) struct Second {
    /// A host name, an IPv4 or IPv6 address, or a group. ADDRESS:PORT reaches a peer on another port
    pub address: Target,

    #[command(flatten)]
    pub format: FormatOptions,

    /// Call over TCP, for networks that block UDP
    #[arg(long)]
    pub tcp: bool,

    /// Repeat each block in the next packet (RFC 2198), on the type that --rtpmap or --sdp defines as red
    #[arg(long, help_heading = "Formats")]
    pub red: bool,

    #[arg(short, long = "multicast", value_name = "GROUP", hide = true,
          value_parser = refuse("-m is for first; second takes the group as its ADDRESS"))]
    _multicast: Option<()>,

    #[command(flatten)]
    pub call: CallOptions,
}

#[derive(Debug, Args)]
pub(super) struct Serve {
    /// The most participants
    #[arg(long, value_name = "N", default_value = "100", value_parser = number(1..=10_000usize))]
    pub max: usize,

    /// Send the common mix once, to this multicast or broadcast address, in the format of -y
    #[arg(short, long, value_name = "ADDRESS", value_parser = values::group_or_broadcast)]
    pub multicast: Option<IpAddr>,

    /// Also serve a page from which browsers join [default: 127.0.0.1:8080]. Beyond loopback, over HTTPS
    #[arg(long, value_name = "ADDRESS:PORT", num_args = 0..=1, default_missing_value = "127.0.0.1", value_parser = values::page, hide = !cfg!(feature = "web"))]
    pub web: Option<Target>,

    /// The page's certificate and its chain, in PEM form [default: a self-signed one]
    #[arg(long, value_name = "FILE", requires_all = ["web", "cert_key"], hide = !cfg!(feature = "web"))]
    pub cert: Option<PathBuf>,

    /// The private key of --cert, in PEM form
    #[arg(long, value_name = "FILE", requires = "cert", hide = !cfg!(feature = "web"))]
    pub cert_key: Option<PathBuf>,

    #[command(flatten)]
    pub format: FormatOptions,

    #[command(flatten)]
    pub call: CallOptions,
}

#[derive(Debug, Args)]
pub(super) struct Join {
    /// The server: a host name or an address, with :PORT or on the -p port
    pub host: Target,

    #[command(flatten)]
    pub format: FormatOptions,

    /// Use TCP at once, and not only when UDP gets no answer
    #[arg(long)]
    pub tcp: bool,

    #[command(flatten)]
    pub call: CallOptions,
}

#[derive(Debug, Args)]
pub(super) struct Group {
    /// A multicast address (224.0.0.0 to 239.255.255.255, or IPv6)
    #[arg(value_parser = values::group)]
    pub group: IpAddr,

    #[command(flatten)]
    pub format: FormatOptions,

    #[command(flatten)]
    pub call: CallOptions,
}

#[derive(Debug, Args)]
pub(super) struct FormatOptions {
    /// The format, by number or name: L8 (100), L16 (11), PCMU (0), PCMA (8), G722 (9),
    /// L16-stereo (10), opus (111) [default: 100; opus in a conference; the first one in --sdp]
    #[arg(short = 'y', long)]
    pub payload: Option<String>,

    /// Packet duration in milliseconds. For 100 and 11, rounded down to a power of two of bytes
    #[arg(short, long, value_name = "MS", default_value = "20")]
    pub length: String,

    /// Run PCMU, PCMA, L8, L16 or L24 at 5000 to 48000 Hz, as payload type 96
    #[arg(long, value_name = "HZ", value_parser = number(PCM_RATES))]
    pub rate: Option<u32>,
}

/// What every calling command takes.
#[derive(Debug, Args)]
pub(super) struct CallOptions {
    /// RTP port at both ends, 1 to 65534. RTCP uses the next one
    #[arg(short, long, default_value = "5004", value_parser = number(1..=65534u16))]
    pub port: u16,

    /// Volume of recording and playout, 0 (silence) to 100 (untouched)
    #[arg(short, long, value_name = "VOL", default_value = "100", value_parser = number(0..=100u8))]
    pub volume: u8,

    /// Print the trace and the playout times
    #[arg(short = 'c', long)]
    pub trace: bool,

    /// Show the live view, as a conference does on any terminal
    #[arg(long, conflicts_with = "trace")]
    pub ui: bool,

    /// Print plain lines, even on a terminal
    #[arg(long, conflicts_with = "ui")]
    pub no_ui: bool,

    #[command(flatten)]
    pub playout: PlayoutOptions,

    /// A sound device, an audio file, tone[:HZ] or none [default: the microphone]
    #[arg(long, value_name = "X", help_heading = "Sound",
          value_parser = OsStringValueParser::new().try_map(values::input))]
    pub input: Option<InputChoice>,

    /// A sound device, a .wav file or none [default: the speaker]
    #[arg(long, value_name = "X", help_heading = "Sound",
          value_parser = OsStringValueParser::new().try_map(values::output))]
    pub output: Option<OutputChoice>,

    #[command(flatten)]
    pub microphone: MicrophoneOptions,

    /// Hang up after so many seconds of a call (fractions allowed)
    #[arg(long, value_name = "SECONDS", help_heading = "Sound", value_parser = values::seconds)]
    pub duration: Option<Duration>,

    /// Hang up when the input file ends
    #[arg(long, help_heading = "Sound")]
    pub hang_up: bool,

    /// Take the speaker's echo out of the microphone, for a call without headphones
    #[arg(long, help_heading = "Sound")]
    pub echo_cancel: bool,

    /// Leave echo alone in a conference, which otherwise cancels it between real devices
    #[arg(long, help_heading = "Sound", conflicts_with = "echo_cancel")]
    pub no_echo_cancel: bool,

    /// Take steady noise out of the microphone
    #[arg(long, help_heading = "Sound")]
    pub denoise: bool,

    /// Stop sending while nobody speaks
    #[arg(long, help_heading = "Sound")]
    pub vad: bool,

    #[command(flatten)]
    pub types: TypeOptions,

    /// Write an SDP file with which a player can open what this end sends
    #[arg(long, value_name = "FILE", help_heading = "Formats")]
    pub sdp_out: Option<PathBuf>,

    /// Bits a second for Opus, 6000 to 510000, or as in 24k [default: 32000]
    #[arg(long, value_name = "BITS", help_heading = "Formats", value_parser = values::bitrate)]
    pub bitrate: Option<u32>,

    /// Fit Opus to the peer's reports: on, off, or constants as in
    /// lambda=0.4,upper=12%,lower=2%,pd=10%,pm=10% [default: on with -kauto]
    #[arg(long, value_name = "HOW", help_heading = "Formats", value_parser = values::adaptation)]
    pub adapt: Option<values::Adaptation>,

    /// Make the call private, with a key from `conf key` that both ends have [default: the key in
    /// the variable CONF_KEY, if that is set]
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    pub key_file: Option<PathBuf>,

    /// Log loss, jitter, buffer and more, as a line of JSON a second
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    pub stats: Option<PathBuf>,

    /// Record the call's packets: as pcap if FILE ends in .pcap, else in rtpdump's format
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    pub dump: Option<PathBuf>,

    /// Degrade what this end sends, as in loss=5%,burst=2,duplicate=1%,delay=40ms,jitter=20ms,rate=24k,seed=1
    #[arg(long, value_name = "LIST", help_heading = "Network", value_parser = values::impairment)]
    pub impair: Option<Impairment>,

    /// The interface for multicast, by name or address [default: as the routing table says]
    #[arg(long, value_name = "NAME", help_heading = "Network")]
    pub interface: Option<String>,

    /// How many hops multicast may travel, 0 to 255
    #[arg(long, value_name = "HOPS", default_value = "1", help_heading = "Network", value_parser = number(0..=255u8))]
    pub ttl: u8,

    /// The CNAME in RTCP [default: user@host]
    #[arg(long, value_name = "TEXT", help_heading = "Network", value_parser = values::item_text)]
    pub cname: Option<String>,

    /// A name to show to the others [default in a conference: the user's]
    #[arg(long, value_name = "TEXT", help_heading = "Network", value_parser = values::item_text)]
    pub name: Option<String>,
}

#[derive(Debug, Args)]
pub(super) struct MicrophoneOptions {
    /// Take only this channel of the microphone, from 1 [default: those that have sound]
    #[arg(long, value_name = "N", help_heading = "Sound", value_parser = number(1..=64u16))]
    pub input_channel: Option<u16>,

    /// Amplify the input by so many decibels, -60 to 60
    #[arg(long, value_name = "DB", default_value = "0", help_heading = "Sound", value_parser = number(-60.0..=60.0f32))]
    pub gain: f32,
}

#[derive(Debug, Args)]
pub(super) struct Devices {
    /// Show the microphone's level, and play a tone on the speaker
    #[arg(long)]
    pub test: bool,

    /// The microphone to test, or none [default: the system's]
    #[arg(long, value_name = "X", requires = "test", help_heading = "Sound",
          value_parser = OsStringValueParser::new().try_map(values::input))]
    pub input: Option<InputChoice>,

    /// The speaker to test, or none [default: the system's]
    #[arg(long, value_name = "X", requires = "test", help_heading = "Sound",
          value_parser = OsStringValueParser::new().try_map(values::output))]
    pub output: Option<OutputChoice>,

    #[command(flatten)]
    pub microphone: MicrophoneOptions,

    /// End the test after so many seconds [default: at Ctrl-C on a terminal, and else 5]
    #[arg(long, value_name = "SECONDS", requires = "test", help_heading = "Sound", value_parser = values::seconds)]
    pub duration: Option<Duration>,
}

#[derive(Debug, Args)]
pub(super) struct PlayoutOptions {
    /// Milliseconds to accumulate before playout, 0 to 60000, or auto to follow the network
    /// [default: 100; auto in a conference]
    #[arg(short = 'k', long, value_name = "MS", value_parser = values::delay)]
    pub buffer: Option<Delay>,

    /// Let a packet that was overtaken replace its substitute
    #[arg(long)]
    pub reorder: bool,

    /// What plays for a missing block: repeat, waveform, best or silence [default: repeat, but
    /// Opus conceals by itself; best with -kauto]
    #[arg(long, value_name = "METHOD", value_parser = values::concealment)]
    pub conceal: Option<Concealment>,
}

#[derive(Debug, Args)]
pub(super) struct TypeOptions {
    /// Define a payload type, as in 96=L16/16000. May be given several times
    #[arg(long, value_name = "PT=NAME/RATE[/CHANNELS]", help_heading = "Formats", value_parser = values::mapping)]
    pub rtpmap: Vec<values::Definition>,

    /// Read payload types from an SDP file
    #[arg(long, value_name = "FILE", help_heading = "Formats")]
    pub sdp: Option<PathBuf>,
}

#[derive(Debug, Args)]
pub(super) struct Inspect {
    /// rtpdump's output, pcap or pcapng, also in gzip, or a log from --stats. - is standard input.
    /// With --check, several files give a row each
    #[arg(value_name = "FILE", required_unless_present = "csv")]
    pub files: Vec<PathBuf>,

    /// Print JSON, on a line for each file
    #[arg(long, conflicts_with = "trace")]
    pub json: bool,

    /// Grade the capture against the rules of first and second
    #[arg(long)]
    pub check: bool,

    /// Demand an optional part of the call: rtcp, bye, or both with a comma between
    #[arg(long, value_name = "PART", requires = "check", value_delimiter = ',', value_parser = values::part)]
    pub require: Vec<Part>,

    /// Give the grades as a spreadsheet: in OUT.csv, or else on standard output
    #[arg(long, value_name = "OUT.csv", requires = "check", conflicts_with_all = ["json", "wav", "trace"])]
    pub csv: Option<Option<PathBuf>>,

    /// Only the streams with this SSRC, in decimal or as 0x… [default: all; for a replay, the first]
    #[arg(long, value_parser = values::ssrc)]
    pub ssrc: Option<Ssrc>,

    /// Only the stream with this number in the list, from 1
    #[arg(long, value_name = "N", conflicts_with = "ssrc", value_parser = number(1..=u32::MAX as usize))]
    pub stream: Option<usize>,

    /// Replay every packet in the order of its number, however late it came
    #[arg(long, conflicts_with = "buffer")]
    pub all_packets: bool,

    /// Replay the stream, and save what would have been heard
    #[arg(long, value_name = "OUT")]
    pub wav: Option<PathBuf>,

    /// Write a page of plots, and with --check of verdicts
    #[arg(long, value_name = "OUT")]
    pub html: Option<PathBuf>,

    /// Replay the stream, and print the receiver's marks
    #[arg(short = 'c', long)]
    pub trace: bool,

    #[command(flatten)]
    pub playout: PlayoutOptions,

    #[command(flatten)]
    pub types: TypeOptions,
}

impl Cli {
    /// Exits with status 2 on a wrong command line.
    pub fn read() -> Self {
        Self::from_words(env::args_os()).unwrap_or_else(|error| error.exit())
    }

    pub fn from_words(words: impl Iterator<Item = OsString>) -> Result<Self, clap::Error> {
        Self::try_parse_from(words.map(with_hyphens)).map_err(|mut error| {
            // clap names an option by its long form, and most people type the short one.
            if error.kind() != ErrorKind::ArgumentConflict
                && let Some(ContextValue::String(named)) = error.get(ContextKind::InvalidArg)
                && let Some(long) = named.strip_prefix("--").and_then(|rest| rest.split(' ').next())
                && let Some(short) = option_named(long).and_then(|option| option.get_short())
            {
                let both = ContextValue::String(format!("-{short}, {named}"));
                error.insert(ContextKind::InvalidArg, both);
            }
            error
        })
    }
}

fn option_named(long: &str) -> Option<Arg> {
    let cli = Cli::command();
    let mut options = cli.get_subcommands().flat_map(clap::Command::get_arguments);
    options.find(|option| option.get_long() == Some(long)).cloned()
}

/// Turns the dashes of a PDF or a word processor back into hyphens.
fn with_hyphens(argument: OsString) -> OsString {
    let Some(text) = argument.to_str() else { return argument };
    let is_dash = |character| matches!(character, '-' | '\u{2010}'..='\u{2015}' | '\u{2212}');
    let rest = text.trim_start_matches(is_dash);
    let dashes = &text[..text.len() - rest.len()];
    if dashes.is_ascii() || !rest.starts_with(|first: char| first.is_ascii_alphabetic()) {
        return argument;
    }
    // Typesetting also joins two hyphens into one dash.
    let name = rest.split('=').next().unwrap_or(rest);
    let long = dashes.chars().count() > 1
        || matches!(name, "help" | "version")
        || option_named(name).is_some();
    format!("{}{rest}", if long { "--" } else { "-" }).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_grammar_is_consistent() {
        Cli::command().debug_assert();
    }

    #[test]
    fn pasted_dashes_become_hyphens() {
        for (pasted, meant) in [
            ("–m226.0.0.100", "-m226.0.0.100"),
            ("−c", "-c"),
            ("––reorder", "--reorder"),
            ("–reorder", "--reorder"),
            ("—input=a–b.wav", "--input=a–b.wav"),
            ("a–b.wav", "a–b.wav"),
            ("– Ana –", "– Ana –"),
            ("--", "--"),
        ] {
            assert_eq!(with_hyphens(pasted.into()), meant);
        }
    }
}
