//! `--sdp-out`: the SDP file with which a player can receive our stream.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::base::time::duration_of;
use crate::endpoint::Role;
use crate::io::writer::{Amount, Content, FileFormat, Writer, Writers};
use crate::wire::payload::{Format, Mapping, PayloadMap};
use crate::wire::sdp;

struct Description;

impl FileFormat for Description {
    fn content(&self) -> Content {
        Content::Snapshot
    }

    fn describe(&self, amount: Amount) -> String {
        amount.count_as("change")
    }
}

pub(super) struct SdpOut {
    writer: Writer,
    ttl: u8,
    text: String,
}

impl SdpOut {
    /// Writes what is known before the call: `role` at `address`, if a socket is open yet.
    pub fn create(
        path: &Path,
        ttl: u8,
        known: Option<(Role, SocketAddr)>,
        payloads: &PayloadMap,
        writers: &mut Writers,
    ) -> Result<Self> {
        let text = match known {
            Some((Role::Second { to, format, frames }, _)) => {
                describe(to.remote, ttl, format, frames)
            }
            Some((Role::First, address)) => {
                sdp::write(address, ttl, &Vec::from_iter(payloads.mappings()), None)
            }
            None => String::new(),
        };
        if known.is_some() {
            fs::write(path, &text).map_err(|cause| Error::Write { path: path.into(), cause })?;
        }
        Ok(Self { writer: writers.create(path, Arc::new(Description))?, ttl, text })
    }

    /// Our stream has started, or has changed.
    pub fn update(&mut self, to: SocketAddr, format: Format, frames: usize) {
        let text = describe(to, self.ttl, format, frames);
        if text != self.text {
            self.writer.write(text.as_bytes());
            self.text = text;
        }
    }
}

fn describe(to: SocketAddr, ttl: u8, format: Format, frames: usize) -> String {
    sdp::write(to, ttl, &[Mapping::Audio(format)], Some(duration_of(frames as u64, format.rate)))
}
