//! Payload types from options and SDP files, and the SDP file that we write.

use std::fs::{self, File};
use std::io::BufReader;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use super::Failure;
use super::args::TypeOptions;
use crate::codec::{Format, Mapping, PayloadMap};
use crate::error::{Error, Result};
use crate::sdp;
use crate::time::duration_of;

impl TypeOptions {
    /// The types, with `--rtpmap` before `--sdp`, and the format that the SDP file prefers.
    pub fn load(&self) -> Result<(PayloadMap, Option<Format>), Failure> {
        let defined = PayloadMap::new(self.rtpmap.clone());
        if let Some(twice) =
            self.rtpmap.iter().find(|&&each| defined.get(each.payload_type()) != Some(each))
        {
            let number = twice.payload_type();
            return Err(Failure::Usage(format!(
                "--rtpmap defines payload type {number} in two ways"
            )));
        }
        let Some(path) = &self.sdp else { return Ok((defined, None)) };
        let from_file = File::open(path).and_then(|file| sdp::read(BufReader::new(file)));
        let from_file = from_file.map_err(|cause| Error::Read { path: path.clone(), cause })?;
        let payloads = PayloadMap::new([&self.rtpmap[..], &from_file].concat());
        let preferred =
            from_file.iter().find_map(|mapping| payloads.get(mapping.payload_type())?.format());
        Ok((payloads, preferred))
    }
}

pub(super) struct SdpOut<'a> {
    pub path: &'a Path,
    pub ttl: u8,
}

impl SdpOut<'_> {
    /// Describes our stream, for a player at its destination.
    pub fn describe(&self, to: SocketAddr, format: Format, frames: usize) -> Result<()> {
        self.write(to, &[Mapping::Audio(format)], Some(duration_of(frames as u64, format.rate)))
    }

    pub fn write(
        &self,
        to: SocketAddr,
        mappings: &[Mapping],
        packet: Option<Duration>,
    ) -> Result<()> {
        let text = sdp::write(to, self.ttl, mappings, packet);
        fs::write(self.path, text).map_err(|cause| Error::Write { path: self.path.into(), cause })
    }
}
