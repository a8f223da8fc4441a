//! ffmpeg as an independent encoder and decoder of mono sound at 8000 Hz.

use std::io::{Seek, Write};
use std::process::{Command, Stdio};

const SAMPLES: &str = "-f f32le -ar 8000 -ac 1";

pub(crate) fn encode(samples: &[f32], output_options: &str) -> Vec<u8> {
    let bytes = Vec::from_iter(samples.iter().flat_map(|sample| sample.to_le_bytes()));
    convert(SAMPLES, &bytes, output_options)
}

pub(crate) fn decode(input_options: &str, bytes: &[u8]) -> Vec<f32> {
    let decoded = convert(input_options, bytes, SAMPLES);
    decoded.as_chunks().0.iter().copied().map(f32::from_le_bytes).collect()
}

fn convert(input_options: &str, bytes: &[u8], output_options: &str) -> Vec<u8> {
    let mut input = tempfile::tempfile().unwrap();
    input.write_all(bytes).and_then(|()| input.rewind()).unwrap();
    run(&format!("{input_options} -i - {output_options} -"), input)
}

/// Returns what it prints.
pub(crate) fn run(arguments: &str, input: impl Into<Stdio>) -> Vec<u8> {
    let arguments = ["-v", "error"].into_iter().chain(arguments.split(' '));
    let output = Command::new("ffmpeg").args(arguments).stdin(input).output();
    let output = output.expect("scripts/setup installs ffmpeg");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}
