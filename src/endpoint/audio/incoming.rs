//! The first step for every RTP packet of audio: unwraps a retransmission (RFC 4588), splits off
//! redundant blocks (RFC 2198), and classifies what is left.

use crate::media::playout::Audio;
use crate::wire::payload::{Content, PayloadMap};
use crate::wire::red::Blocks;
use crate::wire::rtp::{Packet, PayloadType, Ssrc};
use crate::wire::rtx;

pub(crate) enum Incoming<'a> {
    /// The lost packet that a retransmission carries.
    Retransmission(Packet<'a>),
    Original(Original<'a>),
}

impl<'a> Incoming<'a> {
    /// `retransmits` says whether a source's retransmissions are expected. If they are not, their
    /// payload type is like any other. `current` is the payload type that the sender used last.
    pub fn classify(
        packet: &Packet<'a>,
        payloads: &'a PayloadMap,
        current: Option<PayloadType>,
        retransmits: impl FnOnce(Ssrc) -> bool,
    ) -> Self {
        if let Some(lost) = rtx::original(packet).filter(|lost| retransmits(lost.header.ssrc)) {
            return Self::Retransmission(lost);
        }
        let blocks = payloads.blocks(packet);
        let content = payloads.content(&blocks.primary, current);
        Self::Original(Original { content, blocks, payloads })
    }
}

/// A packet that is sent for the first time.
pub(crate) struct Original<'a> {
    /// What its primary block holds.
    pub content: Content,
    blocks: Blocks<'a>,
    payloads: &'a PayloadMap,
}

impl<'a> Original<'a> {
    /// The packet as it would be without redundancy.
    pub fn primary(&self) -> &Packet<'a> {
        &self.blocks.primary
    }

    pub fn audio(&self) -> Option<Audio<'a>> {
        Audio::of(self.primary(), self.content)
    }

    /// The earlier blocks of audio that the packet repeats.
    pub fn redundant_audio(&self, current: PayloadType) -> impl Iterator<Item = Audio<'a>> {
        let payloads = self.payloads;
        let audio = move |block| Audio::of(&block, payloads.content(&block, Some(current)));
        self.blocks.redundant().filter_map(audio)
    }
}
