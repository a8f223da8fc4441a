//! `--sdp-out`: the SDP file with which a player can receive our stream.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::base::time::duration_of;
use crate::endpoint::{Config, Role};
use crate::io::writer::{Changes, Content, Writer, Writers};
use crate::wire::payload::{Format, Mapping};
use crate::wire::sdp;

pub(super) struct SdpOut {
    writer: Writer,
    ttl: u8,
    is_stereo: bool,
    text: String,
}

impl SdpOut {
    /// Writes what is known before the call: `role` at `address`, if a socket is open yet.
    pub fn create(
        path: &Path,
        ttl: u8,
        known: Option<(Role, SocketAddr)>,
        config: &Config,
        writers: &mut Writers,
    ) -> Result<Self> {
        let is_stereo = config.sending.quality.is_stereo;
        let text = match known {
            Some((Role::Second { to, format, frames }, _)) => {
                describe(to.remote, ttl, is_stereo, format, frames)
            }
            Some((Role::First, address)) => sdp::write(
                address,
                ttl,
                is_stereo,
                &Vec::from_iter(config.payloads.mappings()),
                None,
            ),
            None => String::new(),
        };
        if known.is_some() {
            fs::write(path, &text).map_err(|cause| Error::Write { path: path.into(), cause })?;
        }
        Ok(Self {
            writer: writers.create(path, Arc::new(Changes(Content::Snapshot)))?,
            ttl,
            is_stereo,
            text,
        })
    }

    /// Our stream has started, or has changed.
    pub fn update(&mut self, to: SocketAddr, format: Format, frames: usize) {
        let text = describe(to, self.ttl, self.is_stereo, format, frames);
        if text != self.text {
            self.writer.write(text.as_bytes());
            self.text = text;
        }
    }
}

fn describe(to: SocketAddr, ttl: u8, is_stereo: bool, format: Format, frames: usize) -> String {
    sdp::write(
        to,
        ttl,
        is_stereo,
        &[Mapping::Audio(format)],
        Some(duration_of(frames as u64, format.rate)),
    )
}
