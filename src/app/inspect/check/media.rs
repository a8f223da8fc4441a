//! The rules for one sender's RTP.

use std::time::Duration;

use super::flows::{MediaFlow, RawHeader};
use super::pacing::Pacing;
use super::reference::Excerpts;
use super::samples::Samples;
use super::sound::{Block, Sound};
use super::{End, Findings, Rule};
use crate::base::time::duration_of;
use crate::io::capture::Record;
use crate::media::codec::{Decoder, Models};
use crate::media::frames::Frames;
use crate::wire::payload::{Format, Mapping, PayloadMap};
use crate::wire::rtp::{HEADER_SIZE, PayloadType, Sequence, Timestamp, VERSION};

/// A pause's timestamp gap may exceed its gap in the capture by this much, to allow for network
/// jitter.
const PAUSE_TOLERANCE: Duration = Duration::from_millis(200);

/// Timestamp jumps of whole blocks, which silence suppression causes (RFC 3551 §4.1).
#[derive(Default)]
struct Pauses {
    count: u64,
    /// The suppressed audio, in timestamp ticks.
    ticks: i64,
    /// The first jump's record number, and the fault to report if the jumps turn out not to be
    /// silence suppression.
    first: Option<(u64, String)>,
    /// Packets of comfort noise (RFC 3389).
    noise: u64,
    /// Whether the newest packet is comfort noise.
    is_in_noise: bool,
}

pub(super) struct Sender {
    pub flow: MediaFlow,
    first: RawHeader,
    /// The first packet's payload size.
    pub size: usize,
    /// The newest packet, its payload size, and how far its number is from the first's.
    newest: (RawHeader, usize, i64),
    /// When the first and the last packet were captured.
    pub heard: Option<(Duration, Duration)>,
    pub last_record: u64,
    /// Whether the network lost, repeated or reordered anything.
    pub disturbed: bool,
    /// How often the sequence number advanced by one, and how often by more.
    steps: (u64, u64),
    first_long_step: Option<(u64, i64)>,
    /// The count of duplicate or reordered packets, and the first one's record number.
    repeats: (u64, u64),
    pauses: Pauses,
    /// When the newest packet came.
    newest_time: Duration,
    format: Option<Format>,
    pacing: Pacing,
    pub samples: Samples,
    /// The newest block's samples.
    decoded: Frames,
    pub sound: Sound,
    /// Kept only if there is a reference to compare them with.
    pub excerpts: Option<Excerpts>,
}

impl Sender {
    pub fn new(flow: MediaFlow) -> Self {
        let first = flow.as_meant(flow.first);
        let guess = flow.guess_block();
        let named = [Format::L8, Format::L16]
            .into_iter()
            .find(|format| format.payload_type.0 == first.marker_and_type & 0x7f);
        Self {
            format: guess.map(|(format, _)| format).or(named),
            pauses: Pauses::default(),
            newest_time: Duration::ZERO,
            last_record: flow.first_record,
            flow,
            first,
            size: guess.map_or(0, |(_, size)| size),
            newest: (first, 0, 0),
            heard: None,
            disturbed: false,
            steps: (0, 0),
            first_long_step: None,
            repeats: (0, 0),
            pacing: Pacing::default(),
            samples: Samples::default(),
            decoded: Frames::default(),
            sound: Sound::default(),
            excerpts: None,
        }
    }

    pub fn ssrc(&self) -> u32 {
        self.first.ssrc
    }

    /// Whether the file has only times and numbers, and so cannot hold RTCP.
    pub fn is_numbers_only(&self) -> bool {
        self.flow.numbers_only.is_some()
    }

    /// Whether it sends L8 or L16.
    pub fn has_format(&self) -> bool {
        self.format.is_some()
    }

    /// Names the format, unless the file does not record it.
    pub fn format_name(&self) -> Option<String> {
        let payload_type = PayloadType(self.first.marker_and_type & 0x7f);
        let format = self.format.or_else(|| PayloadMap::default().get(payload_type)?.format());
        let name = format.map_or_else(|| format!("type {}", payload_type.0), |it| it.to_string());
        (self.heard.is_some() && !self.is_numbers_only()).then_some(name)
    }

    pub fn keep_excerpts(&mut self) {
        self.excerpts = self.format.map(Excerpts::new);
    }

    /// Whether it writes its samples in the wrong byte order, or without L8's offset.
    pub fn miswrites_samples(&self) -> bool {
        self.format.and_then(|format| self.samples.first_mistake(format)).is_some()
    }

    /// How long it had been sending before the capture's first packet, by its sequence number.
    pub fn time_missed(&self) -> Duration {
        self.block() * self.first.sequence.into()
    }

    pub fn newest_header(&self) -> RawHeader {
        self.newest.0
    }

    /// Whether the sender suppresses silence. If the timestamp jumps at most packets, its step is
    /// wrong instead.
    pub fn has_paused(&self) -> bool {
        self.pauses.noise > 0
            || (self.pauses.count > 0 && 2 * self.pauses.count < self.steps.0 + self.steps.1)
    }

    /// Packets that hold comfort noise in place of a block.
    pub fn noise_packets(&self) -> u64 {
        self.pauses.noise
    }

    pub fn starts_at_zero(&self) -> bool {
        (self.first.sequence, self.first.timestamp) == (0, 0)
    }

    /// How many packets the numbers so far imply: from zero, and from the first one seen.
    pub fn implied_packets(&self) -> (i64, i64) {
        let seen = if self.heard.is_some() { self.newest.2 + 1 } else { 0 };
        (i64::from(self.first.sequence) + seen, seen)
    }

    /// Returns the duration of one packet, or zero if the format is neither L8 nor L16.
    pub fn block(&self) -> Duration {
        let block = self.frames(self.size).zip(self.format);
        block.map_or(Duration::ZERO, |(frames, format)| duration_of(frames as u64, format.rate))
    }

    fn frames(&self, size: usize) -> Option<i64> {
        Some(self.format?.frames_in_size(size)? as i64)
    }

    pub fn add(&mut self, record: &Record<'_>, header: RawHeader, findings: &mut Findings) {
        let header = self.flow.as_meant(header);
        let number = record.number;
        let is_noise = header.marker_and_type & 0x7f == Mapping::STATIC_NOISE.payload_type().0
            && self.heard.is_some();
        // Comfort noise and records without a payload do not show the block size.
        let has_block = !is_noise && !record.is_numbers_only;
        let size = if has_block { record.size - HEADER_SIZE } else { self.size };
        let is_first = self.heard.is_none();
        self.heard = Some((self.heard.map_or(record.time, |(start, _)| start), record.time));
        self.last_record = number;
        if is_first {
            self.size = size;
            self.newest.1 = size;
        }
        match self.flow.order_fault().filter(|_| self.steps.0 + self.steps.1 == 0) {
            Some((what, at_once)) if at_once || !is_first => {
                findings.broken(Rule::HeaderOrder, number, what)
            }
            None if !is_first => findings.holds(Rule::HeaderOrder),
            _ => {}
        }
        if let Some((from, to)) = record.from.zip(record.to) {
            let from = from.port();
            let to = to.port();
            let cause = if from == to.swap_bytes() {
                "one is in host byte order"
            } else {
                "the socket is not bound, or the ends differ in -p"
            };
            let fault = || format!("RTP goes from port {from} to port {to}: {cause}");
            findings.judge(Rule::Ports, number, (from != to).then(fault));
        }
        if has_block {
            findings.judge(Rule::HeaderFields, number, self.field_fault(&header));
            findings.judge(Rule::Ssrc, number, self.ssrc_fault(&header, record));
            findings.judge(Rule::BlockSize, number, self.size_fault(size));
        }
        if let Some(format) = self.format.filter(|_| has_block) {
            self.samples.add(number, format, &record.data[HEADER_SIZE..]);
        }

        let step = Sequence(header.sequence).since(Sequence(self.newest.0.sequence));
        let follows_pause = !is_first && self.judge_step(record, &header, step, findings);
        // The marker bit starts a talkspurt (RFC 3551 §4.1). It cannot be checked after loss or
        // reordering.
        if header.marker_and_type & 0x80 != 0
            && step == 1
            && !follows_pause
            && !self.pauses.is_in_noise
        {
            findings.broken(
                Rule::HeaderFields,
                number,
                "the marker bit is set, and no pause goes before it",
            );
        }
        if step > 0 || is_first {
            let is_continuation = step == 1 && !follows_pause && !self.pauses.is_in_noise;
            self.pauses.noise += u64::from(is_noise);
            self.pauses.is_in_noise = is_noise;
            self.newest = (header, size, self.newest.2 + step);
            self.newest_time = record.time;
            let frames = self.frames(self.size).unwrap_or(1);
            let paused = if self.has_paused() { self.pauses.ticks } else { 0 };
            let blocks = self.newest.2 as f64 + paused as f64 / frames as f64;
            self.pacing.add(record, blocks, self.block());
            if has_block && record.data.len() == record.size {
                self.listen(record, self.newest.2 * frames + paused, is_continuation);
            }
        }
    }

    /// `position` counts the frames that were recorded before the record's block.
    fn listen(&mut self, record: &Record<'_>, position: i64, is_continuation: bool) {
        let Some(format) = self.format else { return };
        self.decoded.clear();
        Decoder::new(format, true, Models::None)
            .decode(&record.data[HEADER_SIZE..], &mut self.decoded);
        let samples = &self.decoded.samples;
        self.sound.add(&Block { number: record.number, samples, is_continuation }, format);
        if let Some(excerpts) = &mut self.excerpts {
            excerpts.add(record.number, position, samples);
        }
    }

    fn field_fault(&self, header: &RawHeader) -> Option<String> {
        let payload_type = header.marker_and_type & 0x7f;
        let first_type = self.first.marker_and_type & 0x7f;
        Some(match header.flags {
            flags if flags >> 6 != VERSION => format!("the version is {}, not 2", flags >> 6),
            flags if flags & 0x3f != 0 => {
                format!(
                    "the first byte is {flags:#04x}, not 0x80: padding, extension and CSRC count are not cleared"
                )
            }
            _ if self.format.is_none() => {
                format!("the payload type is {first_type}, not 100 or 11")
            }
            _ if payload_type != first_type => {
                format!("the payload type changes from {first_type} to {payload_type}")
            }
            _ => return None,
        })
    }

    fn ssrc_fault(&self, header: &RawHeader, record: &Record<'_>) -> Option<String> {
        Some(match header.ssrc {
            ssrc if ssrc != self.ssrc() => {
                format!("the SSRC changes from {} to {ssrc}", self.ssrc())
            }
            0x0100 | 0x0001_0000 => "the SSRC went through htons, where it needs htonl".into(),
            ssrc @ 2.. => format!("the SSRC is {ssrc} ({ssrc:#x}), not 0 or 1"),
            0 if record.to.is_some_and(|to| to.ip().is_multicast()) => {
                "SSRC 0 is sent to a group: second is 1, and first answers by unicast".into()
            }
            _ => return None,
        })
    }

    fn size_fault(&self, size: usize) -> Option<String> {
        if size != self.size {
            return Some(format!("the payload changes from {} to {size} bytes", self.size));
        }
        let cause = match size + HEADER_SIZE {
            whole if whole.is_power_of_two() => "the header is counted in the block",
            _ => "the size is not rounded down",
        };
        (!size.is_power_of_two()).then(|| format!("{size} bytes is not a power of two: {cause}"))
    }

    /// Checks the sequence number and timestamp steps. Returns whether the packet starts a
    /// talkspurt.
    fn judge_step(
        &mut self,
        record: &Record<'_>,
        header: &RawHeader,
        step: i64,
        findings: &mut Findings,
    ) -> bool {
        let number = record.number;
        let (previous, size, _) = self.newest;
        let ticks = Timestamp(header.timestamp).since(Timestamp(previous.timestamp));
        self.disturbed |= step != 1;
        match step {
            1 => self.steps.0 += 1,
            2.. => {
                self.steps.1 += 1;
                self.first_long_step.get_or_insert((number, step));
            }
            _ if ticks > 0 => {
                let what = format!(
                    "a new block has number {} after {}",
                    header.sequence, previous.sequence
                );
                findings.broken(Rule::SequenceStep, number, what);
                return false;
            }
            _ => {
                self.repeats =
                    (self.repeats.0 + 1, if self.repeats.0 == 0 { number } else { self.repeats.1 })
            }
        }
        let Some((frames, format)) = self.frames(size).zip(self.format) else { return false };
        if step > 1 && ticks == frames {
            let what = format!("the number grows by {step} from one block to the next");
            findings.broken(Rule::SequenceStep, number, what);
            return false;
        }
        let cause = match ticks.checked_div(step) {
            Some(0) => ": it is never advanced",
            Some(1) => ": it counts packets",
            Some(each) if each == size as i64 => ": it counts bytes",
            Some(each) if each == (size + HEADER_SIZE) as i64 => {
                ": it counts bytes, the header's too"
            }
            Some(each) if each == i64::from(format.rate / 50) => {
                ": it follows -l, not the rounded block"
            }
            Some(each) if each.abs_diff(frames * 1000 / i64::from(format.rate)) <= 1 => {
                ": it counts milliseconds"
            }
            _ => "",
        };
        let fault = || format!("the timestamp grows by {ticks}, not {}{cause}", step * frames);
        // For a reordered packet from before a pause, the timestamp jumps backward by the length of
        // the pause.
        let skipped = (ticks - step * frames) * step.signum();
        let stamped = duration_of(ticks.max(0) as u64, format.rate);
        let is_pause = skipped >= frames
            && stamped <= record.time.saturating_sub(self.newest_time) + PAUSE_TOLERANCE;
        if !is_pause {
            findings.judge(Rule::TimestampStep, number, (ticks != step * frames).then(fault));
        } else if step > 0 {
            self.pauses.count += 1;
            self.pauses.ticks += skipped;
            self.pauses.first.get_or_insert_with(|| (number, fault()));
        }
        is_pause
    }

    /// `offset` is how far the numbering is ahead of the count in sender reports, if they tell.
    pub fn finish(&self, peer: Option<&Self>, offset: Option<i64>, findings: &mut Findings) {
        if self.heard.is_none() {
            return;
        }
        let first_record = self.flow.first_record;
        let RawHeader { sequence, timestamp, .. } = self.first;
        let frames = self.frames(self.size).unwrap_or(0);
        // If the capture merely missed the start, the timestamp is still the sequence number times
        // the block size, allowing for wraps.
        let blocks = i64::from(timestamp)
            .checked_div(frames)
            .filter(|blocks| blocks * frames == i64::from(timestamp));
        // With silence suppression, more blocks have been recorded than packets sent.
        let began_late = blocks.is_some_and(|blocks| {
            blocks as u16 == sequence || (self.has_paused() && blocks > sequence.into())
        }) && offset.is_none_or(|offset| offset == 0);
        if let Some((number, what)) = self.pauses.first.as_ref().filter(|_| !self.has_paused()) {
            findings.broken(Rule::TimestampStep, *number, what);
        }
        if self.starts_at_zero() {
            findings.holds(Rule::FirstNumbers);
        } else if !began_late {
            let cause = match (sequence, blocks) {
                (0, Some(1)) => ": the timestamp is that of the block's end",
                (1, Some(0 | 1)) => ": the numbers are advanced before sending",
                _ => "",
            };
            let what = format!(
                "the stream starts at sequence number {sequence} and timestamp {timestamp}{cause}"
            );
            findings.broken(Rule::FirstNumbers, first_record, what);
        }
        match self.first_long_step {
            Some((number, step)) if self.steps.0 == 0 && self.steps.1 >= 10 => {
                findings.broken(
                    Rule::SequenceStep,
                    number,
                    format!("the number grows by {step}, and never by 1"),
                );
            }
            _ if self.steps.0 > 0 => findings.holds(Rule::SequenceStep),
            _ => {}
        }
        // Without addresses, two ends of one SSRC look like one that sends everything twice.
        if self.flow.key.0.is_none()
            && self.flow.numbers_only.is_none()
            && self.steps.0 >= 10
            && self.repeats.0 * 10 > self.steps.0 * 8
        {
            findings.broken_by(
                end_without(self.ssrc()),
                Rule::Ssrc,
                self.repeats.1,
                format!("every number comes twice: both ends have SSRC {}", self.ssrc()),
            );
        }
        self.pacing.finish(findings);
        if let Some(format) = self.format {
            self.samples.finish(format, findings);
            if !self.miswrites_samples() {
                self.sound.finish(format, findings);
            }
        }
        if let Some(caller) = peer.filter(|peer| peer.flow.first_record < first_record) {
            self.judge_answer(caller, findings);
        }
    }

    fn judge_answer(&self, caller: &Self, findings: &mut Findings) {
        let number = self.flow.first_record;
        if self.ssrc() == caller.ssrc() {
            let what = format!("both ends have SSRC {}", self.ssrc());
            findings.broken_by(end_without(self.ssrc()), Rule::Ssrc, number, what);
        } else if (caller.ssrc(), self.ssrc()) == (0, 1)
            && caller.starts_at_zero()
            && self.starts_at_zero()
        {
            let what = "SSRC 0 sends before SSRC 1: the two are swapped, or first does not wait";
            End::BOTH.into_iter().for_each(|end| {
                findings.broken_by(end, Rule::Ssrc, caller.flow.first_record, what)
            });
        }
        if self.format != caller.format {
            findings.broken(
                Rule::HeaderFields,
                number,
                "the two ends have different payload types",
            );
        } else if self.size != caller.size {
            findings.broken(
                Rule::BlockSize,
                number,
                format!("blocks of {} bytes answer blocks of {}", self.size, caller.size),
            );
        }
    }
}

/// Returns the end that is wrong to use this SSRC.
fn end_without(ssrc: u32) -> End {
    if ssrc == 0 { End::Second } else { End::First }
}
