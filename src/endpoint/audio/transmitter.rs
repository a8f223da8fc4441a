//! The last step of a stream to one destination: it adds redundancy and padding, retransmits, and
//! follows the feedback. A call, a group and each listener of a room have one.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::route::Route;
use crate::base::time::{Time, duration_of};
use crate::endpoint::Outbox;
use crate::session::rate::{
    Conditions, Plan, Redundancy, Request, SendLog, SentStream, Thresholds,
};
use crate::session::{Feedback, Source};
use crate::wire::rtcp::Compound;
use crate::wire::rtp::{self, HEADER_SIZE, Header, PayloadType, Sequence, Ssrc};
use crate::wire::{red, rtx};

pub(crate) const IP_AND_UDP: usize = 28;
/// Enough for the longest wait for a repair, with packets of 10 ms.
const MAX_HISTORY: usize = 24;
/// A receiver's first report comes within so many packets. Until then it may yet give feedback.
const FIRST_PACKETS: u64 = 250;
/// How many packets' worth of unused bytes may be saved up for a burst of retransmissions.
const MAX_CREDIT: f32 = 10.0;
/// Several receivers may ask for one packet. It is resent no more often than this.
const RESEND_INTERVAL: Duration = Duration::from_millis(10);
const ASSUMED_ROUND_TRIP: Duration = Duration::from_millis(100);

struct Block {
    header: Header,
    payload: Vec<u8>,
    resent: Option<Time>,
}

pub(crate) struct Transmitter {
    pub request: Request,
    pub plan: Plan,
    pub conditions: Conditions,
    /// `None` if the stream never adapts.
    thresholds: Option<Thresholds>,
    /// With this type, every packet repeats the block before it, whatever the path is like.
    pub fixed_redundancy: Option<PayloadType>,
    /// Whether packets are padded up to the allowed rate. An encoder that cannot follow the rate in
    /// small steps needs that, or the controller would never learn that the link has widened.
    pub pads: bool,
    log: SendLog,
    /// The last blocks while they may be needed again, newest first.
    history: VecDeque<Block>,
    /// The bytes that retransmissions may take.
    credit: f32,
    resent_sequence: Option<Sequence>,
}

impl Transmitter {
    pub fn new(request: Request, thresholds: Option<Thresholds>) -> Self {
        Self {
            request,
            plan: request.clean(),
            conditions: Conditions::default(),
            thresholds,
            fixed_redundancy: None,
            pads: false,
            log: SendLog::default(),
            history: VecDeque::new(),
            credit: 0.0,
            resent_sequence: None,
        }
    }

    /// Appends the packet for one block, and returns the size of its payload. `write_header` appends an RTP header.
    pub fn write(
        &mut self,
        now: Time,
        header: Header,
        payload: &[u8],
        out: &mut Vec<u8>,
        write_header: impl FnOnce(Header, &mut Vec<u8>),
    ) -> usize {
        let Redundancy { copies, spacing } = match self.fixed_redundancy {
            Some(_) if self.plan.redundancy.copies == 0 => Redundancy { copies: 1, spacing: 1 },
            _ => self.plan.redundancy,
        };
        let start = out.len();
        let payload_type = if copies > 0 {
            self.fixed_redundancy.unwrap_or(red::PAYLOAD_TYPE)
        } else {
            header.payload_type
        };
        write_header(Header { payload_type, ..header }, out);
        let payload_start = out.len();
        if copies > 0 {
            let earlier =
                (1..=copies).rev().filter_map(|copy| self.history.get(copy * spacing - 1));
            red::write(
                header,
                payload,
                earlier.map(|block| (block.header, &block.payload[..])),
                out,
            );
        } else {
            out.extend(payload);
        }
        let payload_size = out.len() - payload_start;
        if self.thresholds.is_some() {
            let spare = self.add_credit(payload.len(), out.len() - start);
            if self.pads && self.conditions.capabilities.gives_feedback {
                rtp::pad(out, start, spare.unwrap_or(0.0) as u8);
            }
        }
        self.note_sent(now, header, out.len() - start);
        self.remember(header, payload, copies > 0);
        payload_size
    }

    /// Appends a packet that is never repeated.
    pub fn write_plain(&mut self, now: Time, header: Header, payload: &[u8], out: &mut Vec<u8>) {
        header.write(out);
        out.extend(payload);
        self.note_sent(now, header, HEADER_SIZE + payload.len());
        // Redundancy can only repeat the packets just before its own.
        self.history.clear();
    }

    fn note_sent(&mut self, now: Time, header: Header, size: usize) {
        if self.thresholds.is_some() {
            let is_kept =
                self.conditions.capabilities.gives_feedback || self.log.packets() < FIRST_PACKETS;
            self.log.note(now, header.sequence, IP_AND_UDP + size, is_kept);
        }
    }

    /// Takes a receiver's RTCP about our stream, `own`, and retransmits what it asks for.
    #[allow(clippy::too_many_arguments, reason = "one packet, and all that it may change")]
    pub fn handle_rtcp<S>(
        &mut self,
        now: Time,
        own: Ssrc,
        compound: Compound<'_>,
        report: Option<Feedback>,
        receiver: &mut Source<S>,
        route: Route,
        outbox: &mut Outbox,
    ) {
        let Some(thresholds) = &self.thresholds else { return };
        let ceiling = 2.0 * self.request.wire_rate(self.request.clean());
        let stream = SentStream { log: &self.log, thresholds, ceiling };
        let mut arrivals = compound.arrivals(own).peekable();
        if arrivals.peek().is_some() {
            let round_trip = receiver.round_trip.unwrap_or(ASSUMED_ROUND_TRIP);
            receiver
                .path
                .get_or_insert_default()
                .handle_arrivals(now, arrivals, stream, round_trip);
        }
        if let Some(Feedback { loss, jitter, round_trip }) = report {
            let jitter = duration_of(jitter.into(), self.request.format.clock_rate());
            receiver
                .path
                .get_or_insert_default()
                .handle_report(now, loss, jitter, round_trip, stream);
        }
        if self.conditions.capabilities.accepts_rtx {
            compound
                .nacks(own)
                .take(MAX_HISTORY)
                .for_each(|sequence| self.retransmit(now, sequence, route, outbox));
        }
    }

    /// Works out the conditions from what all receivers have reported. Returns whether the stream adapts.
    pub fn update<'a, S: 'a>(
        &mut self,
        receivers: impl Iterator<Item = &'a Source<S>> + Clone,
    ) -> bool {
        let Some(thresholds) = &self.thresholds else { return false };
        let describe = |receiver: &'a Source<S>| {
            (receiver.path.as_deref(), receiver.capabilities(), receiver.round_trip)
        };
        self.conditions = self.conditions.next(receivers.map(describe), thresholds);
        true
    }

    /// Repair may bring the stream to twice its clean bytes, within the allowed rate. Returns how
    /// many bytes of that rate the packet has left unused.
    fn add_credit(&mut self, block_size: usize, packet_size: usize) -> Option<f32> {
        let Request { format, quality, .. } = self.request;
        let clean = HEADER_SIZE as f32
            + block_size as f32 * quality.bitrate as f32 / self.plan.quality.bitrate as f32;
        let seconds = self.plan.frames as f32 / format.rate as f32;
        let spare = self
            .conditions
            .rate
            .map(|rate| rate * seconds / 8.0 - (IP_AND_UDP + packet_size) as f32);
        let earned = (2.0 * clean - packet_size as f32).min(spare.unwrap_or(f32::MAX));
        self.credit = (self.credit + earned).clamp(0.0, MAX_CREDIT * (IP_AND_UDP as f32 + clean));
        spare
    }

    fn remember(&mut self, header: Header, payload: &[u8], has_copies: bool) {
        let may_be_asked_for =
            self.conditions.capabilities.accepts_rtx && self.conditions.loss > 0.0;
        if !has_copies && !may_be_asked_for {
            self.history = VecDeque::new();
            return;
        }
        let is_full = self.history.len() == MAX_HISTORY;
        let mut storage =
            self.history.pop_back_if(|_| is_full).map(|block| block.payload).unwrap_or_default();
        payload.clone_into(&mut storage);
        self.history.push_front(Block { header, payload: storage, resent: None });
    }

    fn retransmit(&mut self, now: Time, sequence: Sequence, route: Route, outbox: &mut Outbox) {
        let Some(block) = self.history.iter_mut().find(|block| block.header.sequence == sequence)
        else {
            return;
        };
        let size = (IP_AND_UDP + HEADER_SIZE + 2 + block.payload.len()) as f32;
        let is_audio = block.header.payload_type == self.request.format.payload_type;
        if is_audio
            && size <= self.credit
            && block.resent.is_none_or(|last| now - last >= RESEND_INTERVAL)
        {
            self.credit -= size;
            block.resent = Some(now);
            // Starting from the stream's own number keeps it ahead of any that an earlier transmitter used.
            let own = *self.resent_sequence.insert(self.resent_sequence.unwrap_or(sequence).next());
            outbox.send(route, |out| rtx::write(block.header, &block.payload, own, out));
        }
    }
}
