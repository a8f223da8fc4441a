//! The options of `conf inspect`.

use std::path::PathBuf;

use clap::Args;

use super::grading::GradingOptions;
use super::{PlayoutOptions, TypeOptions};
use crate::app::cli::values::{self, number};
use crate::wire::payload::CHANNELS;
use crate::wire::rtp::Ssrc;

#[derive(Debug, Args)]
pub(in crate::app::cli) struct Inspect {
    /// A capture (such as rtpdump, pcap or pcapng, optionally gzipped) or a log from --stats. Use - for
    /// standard input. With --check you can give several files, and each gets one row
    #[arg(value_name = "FILE", required_unless_present = "csv")]
    pub files: Vec<PathBuf>,

    /// Print JSON, one line for each file
    #[arg(long, conflicts_with = "trace")]
    pub json: bool,

    #[command(flatten)]
    pub grading: GradingOptions,

    /// Use only the streams with this SSRC, in decimal or as 0x… [default: all streams, or the
    /// first for a replay]
    #[arg(long, value_parser = values::ssrc)]
    pub ssrc: Option<Ssrc>,

    /// Use only the stream with this number in the list, counting from 1
    #[arg(long, value_name = "N", conflicts_with = "ssrc", value_parser = number(1..=u32::MAX as usize))]
    pub stream: Option<usize>,

    /// Use only the call with this number in the list, counting from 1
    #[arg(long, value_name = "N", conflicts_with_all = ["ssrc", "stream", "check"], value_parser = number(1..=u32::MAX as usize))]
    pub call: Option<usize>,

    /// Play every packet in sequence number order, however late it arrived
    #[arg(long, conflicts_with = "buffer")]
    pub all_packets: bool,

    /// Replay the stream, and save what would have been heard
    #[arg(long, value_name = "OUT")]
    pub wav: Option<PathBuf>,

    /// Have --wav hold all of a call: the caller on the left, and the callee on the right
    #[arg(long, requires = "wav", conflicts_with_all = ["buffer", "channels", "trace", "ssrc", "stream"])]
    pub stereo: bool,

    /// Have --wav be a folder, with a file for each source. All begin and end at the same moment
    #[arg(long, requires = "wav", conflicts_with_all = ["buffer", "trace", "stereo"])]
    pub tracks: bool,

    /// Keep every pause whole, even where --wav would then be hours of silence
    #[arg(long, requires = "wav")]
    pub keep_pauses: bool,

    /// How many channels --wav has, 1 to 8. With this, L24 is written in 24 bits [default: 1]
    #[arg(long, value_name = "N", requires = "wav", value_parser = number(CHANNELS))]
    pub channels: Option<u8>,

    /// Write an HTML page with each call's timeline and plots. With --check, it also shows the verdicts
    #[arg(long, value_name = "OUT")]
    pub html: Option<PathBuf>,

    /// Replay the stream, and print the receiver's trace
    #[arg(short = 'c', long)]
    pub trace: bool,

    #[command(flatten)]
    pub playout: PlayoutOptions,

    #[command(flatten)]
    pub types: TypeOptions,
}
