//! A visitor's sound: WebRTC on one side, and the room's plain RTP on the other. Opus passes as it is.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use str0m::change::SdpOffer;
use str0m::config::{CryptoProvider, DtlsCert};
use str0m::format::Codec;
use str0m::ice::StunMessage;
use str0m::media::{Mid, Pt};
use str0m::net::{Protocol, Receive};
use str0m::rtp::rtcp::{ReceiverReport, Rtcp, SenderReport};
use str0m::rtp::{RawPacket, RtpPacket, RtpWrite};
use str0m::{Candidate, Event, Input, Output, Rtc};

use super::feedback::{FeedbackTranslator, FeedbackWriter};
use super::uplink::{Leg, Uplink};
use crate::base::route::Route;
use crate::base::time::Time;
use crate::endpoint::Outbox;
use crate::io::clock::Clock;
use crate::media::codec::pad_opus;
use crate::wire::payload::Format;
use crate::wire::red;
use crate::wire::rtp::{HEADER_SIZE, Header, Packet, Sequence, Ssrc, Timestamp};

/// What all visitors' connections have in common.
pub(super) struct WebRtcConfig {
    clock: Clock,
    crypto: Arc<CryptoProvider>,
    certificate: DtlsCert,
}

impl WebRtcConfig {
    pub fn new(clock: Clock) -> std::io::Result<Self> {
        let crypto = super::crypto::provider();
        let certificate = crypto.dtls_provider.generate_certificate();
        let certificate = certificate
            .ok_or_else(|| std::io::Error::other("cannot make a certificate for WebRTC"))?;
        Ok(Self { clock, crypto: crypto.into(), certificate })
    }

    /// Takes a browser's offer, and returns the answer too. We can be reached at `addresses`.
    pub fn accept(
        &self,
        now: Time,
        offer: &str,
        addresses: &[SocketAddr],
    ) -> Result<(PeerConnection, String), String> {
        let media = Vec::from_iter(offer.lines().filter(|line| line.starts_with("m=")));
        if !matches!(media[..], [only] if only.starts_with("m=audio ")) {
            return Err("an offer has one audio stream and nothing else".into());
        }
        let offer = SdpOffer::from_sdp_string(offer).map_err(|_| "the offer is no SDP")?;
        let mut rtc = Rtc::builder()
            .set_crypto_provider(self.crypto.clone())
            .set_dtls_cert(self.certificate.clone())
            .set_ice_lite(true)
            .set_rtp_mode(true)
            .clear_codecs()
            .enable_opus(true, true)
            .enable_raw_packets(true)
            .build(self.clock.instant(now));
        let mut candidates = Vec::new();
        for candidate in
            addresses.iter().filter_map(|&address| Candidate::host(address, Protocol::Udp).ok())
        {
            candidates.extend(rtc.add_local_candidate(candidate).map(Candidate::addr));
        }
        let answer = rtc.sdp_api().accept_offer(offer).map_err(|why| why.to_string())?;
        let opus = rtc.codec_config().find(|params| params.spec().codec == Codec::Opus);
        let opus = opus.ok_or("the offer has no Opus")?;
        let payload_type = opus.pt();
        // Redundant blocks name their own payload type, so the browser's must be the room's.
        let is_agreed = |_: &Pt| {
            *payload_type == Format::OPUS.payload_type.0
                && answer.to_sdp_string().contains(" red/48000")
        };
        let redundant_type = opus.red().filter(is_agreed);
        let peer_connection = PeerConnection {
            ice_user: rtc.direct_api().local_ice_credentials().ufrag,
            rtc,
            candidates,
            clock: self.clock,
            payload_type,
            redundant_type,
            mid: None,
            sent: 0,
            mix: Default::default(),
            feedback: FeedbackTranslator::new(self.clock.instant(now)),
            has_run_timers: false,
            heard: now,
            due: now,
        };
        Ok((peer_connection, answer.to_sdp_string()))
    }
}

/// The receiver's half of the user name in an ICE check (RFC 8445 §7.2.2).
pub(super) fn ice_user_of(datagram: &[u8]) -> Option<String> {
    let message = StunMessage::parse(datagram).ok()?;
    Some(message.split_username()?.0.into())
}

pub(super) struct PeerConnection {
    /// Ours, which the browser's checks name.
    pub ice_user: String,
    rtc: Rtc,
    candidates: Vec<SocketAddr>,
    clock: Clock,
    payload_type: Pt,
    redundant_type: Option<Pt>,
    mid: Option<Mid>,
    sent: u64,
    /// The SSRC of the mix, and how far its sequence numbers are ahead of ours.
    mix: (Ssrc, u16),
    feedback: FeedbackTranslator,
    /// Whether str0m has just taken a datagram, which also runs its timers.
    has_run_timers: bool,
    /// When the browser's last datagram came.
    pub heard: Time,
    pub due: Time,
}

impl PeerConnection {
    pub fn is_alive(&self) -> bool {
        self.rtc.is_alive()
    }

    pub fn accepts_red(&self) -> bool {
        self.redundant_type.is_some()
    }

    /// Returns whether the datagram was this connection's.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        from: SocketAddr,
        to: SocketAddr,
        datagram: &[u8],
    ) -> bool {
        // NAT has rewritten the destination, and str0m answers only at a candidate's address.
        let best = self
            .candidates
            .iter()
            .min_by_key(|&&candidate| (candidate != to, candidate.is_ipv4() != to.is_ipv4()));
        let to = best.copied().unwrap_or(to);
        let Ok(receive) = Receive::new(Protocol::Udp, from, to, datagram) else { return false };
        let input = Input::Receive(self.clock.instant(now), receive);
        let is_ours = self.rtc.accepts(&input);
        if is_ours {
            let _a_bad_datagram_ends_nothing = self.rtc.handle_input(input);
            self.has_run_timers = true;
            self.heard = now;
            self.due = now;
        }
        is_ours
    }

    /// Passes on a packet of the mix.
    pub fn play(&mut self, now: Time, datagram: &[u8]) {
        let Ok(mix) = Packet::parse(datagram) else { return };
        let Some(mid) = self.mid.filter(|_| self.rtc.is_connected()) else { return };
        if let Some(stream) = self.rtc.direct_api().stream_tx_by_mid(mid, None) {
            let is_redundant = mix.header.payload_type == red::PAYLOAD_TYPE;
            let payload_type =
                self.redundant_type.filter(|_| is_redundant).unwrap_or(self.payload_type);
            let payload = if is_redundant {
                mix.payload.to_vec()
            } else {
                padded_payload(&mix, datagram.len())
            };
            self.mix = (mix.header.ssrc, mix.header.sequence.0.wrapping_sub(self.sent as u16));
            let timestamp = mix.header.timestamp.0;
            let sampled = self.clock.instant(now);
            stream.write_rtp(RtpWrite::new(
                payload_type,
                self.sent.into(),
                timestamp,
                sampled,
                payload,
            ));
            self.sent += 1;
            self.has_run_timers = false;
            self.due = now;
        }
    }

    /// Does what is due. The browser's packets go `to_room`, as those of `member`, and so does its
    /// feedback if there is a writer for that.
    pub fn turn(
        &mut self,
        now: Time,
        member: Ssrc,
        uplink: &mut Uplink,
        mut writer: Option<&mut FeedbackWriter>,
        to_room: &mut Outbox,
        to_browser: &mut Outbox,
    ) {
        let instant = self.clock.instant(now);
        if !std::mem::take(&mut self.has_run_timers)
            && self.rtc.handle_input(Input::Timeout(instant)).is_err()
        {
            self.rtc.disconnect();
        }
        let due: Instant = loop {
            match self.rtc.poll_output() {
                Ok(Output::Timeout(due)) => break due,
                Ok(Output::Transmit(transmit)) => {
                    to_browser.send(Route::media(transmit.destination), |out| {
                        out.extend(&*transmit.contents)
                    });
                }
                Ok(Output::Event(Event::MediaAdded(media))) => self.mid = Some(media.mid),
                Ok(Output::Event(Event::RtpPacket(packet)))
                    if packet.header.payload_type == self.payload_type
                        || Some(packet.header.payload_type) == self.redundant_type =>
                {
                    let is_redundant = packet.header.payload_type != self.payload_type;
                    let header = header_as(member, &packet, is_redundant);
                    let level = packet.header.ext_vals.audio_level.map(i8::unsigned_abs);
                    let leg = Leg::Udp(*packet.header.ssrc);
                    uplink.forward(now, leg, header, level, &packet.payload, to_room);
                }
                Ok(Output::Event(Event::RawPacket(packet))) => match *packet {
                    RawPacket::RtpTx(header, _) => {
                        let in_mix = Sequence(header.sequence_number.wrapping_add(self.mix.1));
                        header
                            .ext_vals
                            .transport_cc
                            .into_iter()
                            .for_each(|number| self.feedback.note_sent(number, in_mix));
                    }
                    RawPacket::RtcpRx(Rtcp::Twcc(feedback)) => {
                        let Some(writer) = &mut writer else { continue };
                        let arrivals = self.feedback.translate(feedback);
                        to_room.send(uplink.room, |out| {
                            writer.write(now, &arrivals, member, self.mix.0, out)
                        });
                    }
                    RawPacket::RtcpTx(Rtcp::SenderReport(report)) => {
                        self.feedback.note_sender_report(now, report.sender_info.ntp_time);
                    }
                    RawPacket::RtcpRx(
                        Rtcp::ReceiverReport(ReceiverReport { reports, .. })
                        | Rtcp::SenderReport(SenderReport { reports, .. }),
                    ) => {
                        let writer = writer.as_ref().filter(|writer| !writer.has_arrivals());
                        let Some((writer, report)) = writer.zip(reports.iter().next()) else {
                            continue;
                        };
                        let since_1970 = self.clock.since_1970(now);
                        let block =
                            self.feedback.translate_report(now, since_1970, report, self.mix.0);
                        to_room.send(uplink.room, |out| writer.write_report(block, member, out));
                    }
                    _ => {}
                },
                Ok(Output::Event(_)) => {}
                Err(_) => return self.rtc.disconnect(),
            }
        };
        self.due = now + (due - instant);
    }
}

/// Returns the Opus in a packet of the mix that has `size` bytes. The room pads its packets to probe
/// the link. A browser cannot be sent RTP's padding, so Opus's own takes its place.
pub(super) fn padded_payload(mix: &Packet<'_>, size: usize) -> Vec<u8> {
    let mut payload = mix.payload.to_vec();
    pad_opus(&mut payload, size - HEADER_SIZE - 4 * mix.sources().count());
    payload
}

fn header_as(ssrc: Ssrc, packet: &RtpPacket, is_redundant: bool) -> Header {
    Header {
        marker: packet.header.marker,
        payload_type: if is_redundant { red::PAYLOAD_TYPE } else { Format::OPUS.payload_type },
        sequence: Sequence(packet.header.sequence_number),
        timestamp: Timestamp(packet.header.timestamp),
        ssrc,
    }
}
