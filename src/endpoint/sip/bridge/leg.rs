//! The RTP session between a room's server and one phone.

use std::net::SocketAddr;
use std::time::Duration;

use crate::base::route::{Port, Route};
use crate::base::time::Time;
use crate::endpoint::Outbox;
use crate::endpoint::sip::media_path::MediaPath;
use crate::endpoint::sip::negotiation::{Media, is_same};
use crate::session::{Identity, Numbering, RtpSession, Timing, USUAL_INTERVAL};
use crate::wire::payload::{Content, Format, Mapping};
use crate::wire::rtcp::{Compound, ReportBlock};
use crate::wire::rtp::Packet;

/// After a longer break in what we send, the timestamps catch up with the clock.
const MAX_BREAK: Duration = Duration::from_millis(200);

/// What has come from the phone.
pub(super) enum FromPhone<'a> {
    /// With the key that it presses, if it does.
    Rtp(Packet<'a>, Content, Option<char>),
    /// On what we send.
    Report(ReportBlock),
}

pub(super) struct Leg {
    pub path: MediaPath,
    /// Ours for RTP.
    port: u16,
    session: RtpSession<()>,
    /// Sound that does not yet fill a packet of the length that the phone wants.
    waiting: Vec<u8>,
    datagram: Vec<u8>,
}

impl Leg {
    pub fn new(now: Time, media: Media, port: u16, identity: Identity, seed: u64) -> Self {
        let numbering = Numbering::random(&mut fastrand::Rng::with_seed(seed));
        let mut session =
            RtpSession::new(now, identity, numbering, Timing::Fixed(USUAL_INTERVAL), seed);
        session.timer.start(now, USUAL_INTERVAL / 2);
        Self {
            path: MediaPath::new(media),
            port,
            session,
            waiting: Vec::new(),
            datagram: Vec::new(),
        }
    }

    pub fn update(&mut self, media: Media) {
        self.waiting.clear();
        self.path.update(media);
    }

    /// Sends in this codec from now on, if it is one of those agreed on. Returns whether it is.
    pub fn prefer(&mut self, format: Format) -> bool {
        let formats = &mut self.path.media.formats;
        let index =
            formats.iter().position(|&it| is_same(Mapping::Audio(it), Mapping::Audio(format)));
        self.waiting.clear();
        index.map(|index| formats.swap(0, index)).is_some()
    }

    pub fn receive(
        &mut self,
        now: Time,
        from: SocketAddr,
        datagram: &[u8],
    ) -> Option<FromPhone<'_>> {
        let payloads = self.path.payloads.clone();
        let received = self.path.receive(now, from, datagram)?;
        let Ok(packet) = Packet::parse(received.datagram) else {
            let compound = Compound::parse(received.datagram).ok()?;
            return self
                .session
                .handle_rtcp(now, compound.sender()?, compound)
                .block
                .map(FromPhone::Report);
        };
        let source = self.session.sources.keep_only(now, packet.header.ssrc);
        source.reception.update(packet.header.sequence);
        let content = payloads.content(&packet, Some(packet.header.payload_type));
        if let Content::Audio(format, _) = content {
            source.reception.time(now, &packet.header, format.clock_rate());
        }
        Some(FromPhone::Rtp(packet, content, received.key))
    }

    /// Takes a block in the phone's codec. Only Opus keeps its length, since it cannot be cut.
    pub fn send(&mut self, now: Time, payload: &[u8], outbox: &mut Outbox) {
        let format = self.path.media.format();
        if !self.path.media.flow.sends {
            return;
        }
        self.waiting.extend(payload);
        let size =
            format.payload_size(self.path.media.frames()).unwrap_or(self.waiting.len()).max(1);
        while let Some(block) = self.waiting.get(..size) {
            let outgoing = &mut self.session.outgoing;
            let resumes =
                outgoing.sampled.is_none_or(|sent| now - sent > self.path.media.packet + MAX_BREAK);
            if resumes {
                outgoing.timestamp = outgoing.timestamp_at(now, format.clock_rate());
            }
            self.datagram.clear();
            outgoing
                .header(format.payload_type, outgoing.timestamp, resumes)
                .write(&mut self.datagram);
            self.datagram.extend(block);
            let ticks = format.frames_in(block).unwrap_or(0) / usize::from(format.frames_per_tick);
            outgoing.timestamp = outgoing.timestamp.after(ticks as u64);
            outgoing.sampled = Some(now);
            outgoing.note_sent(size);
            self.waiting.drain(..size);
            self.transmit(outbox);
        }
    }

    pub fn handle_timeout(&mut self, now: Time, outbox: &mut Outbox) {
        if self.session.is_report_due(now) {
            let report = self.session.usual_report(self.path.media.format().clock_rate(), false);
            self.datagram.clear();
            self.session.write_report(now, report, &mut self.datagram);
            self.transmit(outbox);
        }
    }

    fn transmit(&mut self, outbox: &mut Outbox) {
        if let Some((component, remote, datagram)) = self.path.send(&self.datagram) {
            let port = Port::Numbered(self.port + component as u16);
            outbox.send(Route { port, remote }, |out| out.extend(datagram));
        }
    }
}
