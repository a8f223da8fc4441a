//! Compares a stream's sequence numbers, timestamps and arrival times, to tell its breaks apart.
//!
//! | Numbers | Timestamps | Arrivals | It is |
//! |---|---|---|---|
//! | skip | skip | skip | loss |
//! | go on | skip | skip | a pause if the sender says so, and else sound that it never sent |
//! | go on | go on | skip, and catch up | a stall |
//! | go on | go on | skip for good | a pause in which the sender's clock stood still |
//! | go on | jump | go on | a new origin of the timestamps, and no break |

mod bursts;

use std::collections::VecDeque;
use std::time::Duration;

use bursts::Bursts;

use super::drift::DriftEstimator;
use super::incidents::{Incident, IncidentKind, Incidents};
use crate::base::time::Time;
use crate::wire::payload::{Encoding, Mapping, opus};
use crate::wire::rtp::{Header, Sequence};

/// A packet this much slower than the fastest recent one misses a usual jitter buffer.
pub(crate) const LATE: Duration = Duration::from_millis(100);
/// The fastest recent packet is that of this interval and the one before.
const FLOOR_INTERVAL: Duration = Duration::from_secs(2);
/// Packets that were held up have caught up within this time.
const MAX_CATCH_UP: Duration = Duration::from_secs(1);
/// More delay than this that is never caught up is the sender's pauses, and not a slower route.
const MAX_ROUTE_CHANGE: Duration = Duration::from_secs(1);
/// Numbers or timestamps further ahead of the arrival times than this have restarted.
const MAX_LEAD: f64 = 0.5;
/// A step in the numbers of up to this much is loss, however little time has passed.
const MAX_TRUSTED_STEP: i64 = 16;
const MAX_MISORDER: i64 = 100;
/// A missing packet may still come for this long.
const MAX_REORDER_TIME: Duration = Duration::from_secs(5);
const MAX_OPEN_GAPS: usize = 128;
/// This many packets in a row end a burst of loss: `Gmin` of RFC 3611 §4.7.2.
const MIN_PACKETS_BETWEEN_BURSTS: i64 = 16;
/// A payload of at most this size describes silence, in Opus and in G.729.
const MAX_DTX_SIZE: usize = 2;
/// Opus updates its noise this often in a pause, in seconds.
const DTX_INTERVAL: std::ops::RangeInclusive<f64> = 0.39..=0.43;

/// A packet that holds sound.
#[derive(Clone, Copy)]
pub(crate) struct SoundPacket {
    header: Header,
    clock_rate: u32,
    length: Option<Duration>,
    size: usize,
    /// Whether its codec may pause with no marker bit (RFC 7587 §3.1.3).
    is_opus: bool,
}

impl SoundPacket {
    /// `length` is `None` for a payload that conf cannot decode.
    pub fn new(header: Header, payload: &[u8], codec: Mapping, length: Option<Duration>) -> Self {
        let clock_rate = codec.clock_rate();
        // Encrypted Opus is known by its clock alone.
        let is_opus =
            codec.format().map_or(clock_rate == opus::RATE, |it| it.encoding == Encoding::Opus);
        Self { header, clock_rate, length, size: payload.len(), is_opus }
    }
}

/// The totals of one stream, or of several that follow each other.
#[derive(Clone, Debug, Default)]
pub(crate) struct Arrivals {
    pub expected: u64,
    pub lost: u64,
    /// How many runs of consecutive packets were lost.
    pub loss_runs: u64,
    /// How many packets were more than [`LATE`].
    pub late: u64,
    /// How many packets had the timestamp of the one before.
    pub restamped: u64,
    /// How many packets came in bursts at a steady beat.
    pub in_bursts: u64,
    /// The sum of the changes in transit time from packet to packet, and how many there were.
    variation: Duration,
    timed: u64,
    /// How much sound has come.
    pub sound: Duration,
    /// The longest time between two packets, and when it began.
    pub longest_gap: Option<(Duration, Time)>,
    pub incidents: Incidents,
}

impl Arrivals {
    pub fn loss(&self) -> f64 {
        self.lost as f64 / self.expected.max(1) as f64
    }

    pub fn late_share(&self) -> f64 {
        self.late as f64 / self.expected.max(1) as f64
    }

    /// What RFC 3550's estimate is on average, without the pauses and the jumps of the timestamps.
    pub fn jitter(&self) -> Duration {
        self.variation.div_f64(self.timed.max(1) as f64)
    }

    /// Makes pauses of the incidents that have turned out to be meant. Their numbers are no loss.
    pub fn excuse(&mut self, is_meant: impl Fn(&Incident) -> bool) {
        self.incidents.excuse(|incident| {
            let is_excused = incident.kind != IncidentKind::Pause && is_meant(incident);
            if is_excused && incident.lost > 0 {
                self.expected -= incident.lost;
                self.lost -= incident.lost;
                self.loss_runs -= 1;
            }
            is_excused
        });
    }

    fn add_variation(&mut self, change: f64) {
        self.variation = self.variation.saturating_add(seconds(change.abs()));
        self.timed += 1;
    }

    pub fn merge(&mut self, other: &Self) {
        self.expected += other.expected;
        self.lost += other.lost;
        self.loss_runs += other.loss_runs;
        self.late += other.late;
        self.restamped += other.restamped;
        self.in_bursts += other.in_bursts;
        self.variation = self.variation.saturating_add(other.variation);
        self.timed += other.timed;
        self.sound = self.sound.saturating_add(other.sound);
        self.longest_gap = self.longest_gap.max(other.longest_gap);
        self.incidents.merge(&other.incidents);
    }
}

/// Sequence numbers that were skipped.
#[derive(Clone, Copy)]
struct Gap {
    first: i64,
    end: i64,
    start: Time,
    block: Duration,
}

/// A sudden rise in transit time. Whether it falls again shows what it was.
#[derive(Clone, Copy)]
struct Rise {
    resumed: Time,
    height: f64,
    transit_before: f64,
    is_announced: bool,
    late: u64,
}

/// The sound packet with the highest number.
#[derive(Clone, Copy)]
struct Newest {
    packet: SoundPacket,
    arrival: Time,
    /// Its transit time in seconds, from an arbitrary zero.
    transit: f64,
    /// In seconds: how far its timestamp moved, and how much sound it holds.
    step: f64,
    block: f64,
}

#[derive(Default)]
pub(crate) struct Continuity {
    totals: Arrivals,
    /// It counts its wraps.
    highest: Option<i64>,
    stray: Option<Sequence>,
    last_arrival: Option<Time>,
    gaps: VecDeque<Gap>,
    /// The burst of loss that may still grow, and the number after its last.
    burst: Option<(Incident, i64)>,
    newest: Option<Newest>,
    block: Duration,
    /// Whether a number was missing, or a packet without sound has come, since `newest`.
    follows_loss: bool,
    follows_signal: bool,
    uses_dtx: bool,
    rise: Option<Rise>,
    /// The rises that were never caught up.
    lasting: Incidents,
    /// The transit time of the packet that came last, in whatever order.
    last_transit: f64,
    bursts: Bursts,
    floors: [f64; 2],
    floor_began: Option<Time>,
    drift: DriftEstimator,
}

impl Continuity {
    /// Takes comfort noise, a telephone event or padding.
    pub fn note_signal(&mut self, now: Time, sequence: Sequence) {
        self.follows_signal |= self.number(now, sequence) == Order::Newest;
    }

    pub fn note_sound(&mut self, now: Time, packet: SoundPacket) {
        let order = self.number(now, packet.header.sequence);
        let before = self.newest.filter(|newest| newest.packet.clock_rate == packet.clock_rate);
        let step = before.map_or(0.0, |before| {
            let ticks = packet.header.timestamp.since(before.packet.header.timestamp);
            ticks as f64 / f64::from(packet.clock_rate)
        });
        match (order, before) {
            (Order::Newest, Some(before)) if step == 0.0 => self.extend(before, packet),
            (Order::Newest, _) => self.advance(now, packet, before, step),
            (Order::Overtaken, Some(before)) => {
                if step < 0.0 && seconds(-step) <= MAX_REORDER_TIME + MAX_CATCH_UP {
                    let transit = before.transit + (now - before.arrival).as_secs_f64() - step;
                    self.totals.add_variation(transit - self.last_transit);
                    self.last_transit = transit;
                    self.note_lateness(transit);
                }
            }
            _ => return,
        }
        self.totals.sound = self.totals.sound.saturating_add(self.block);
    }

    /// The break that follows is not the stream's fault: this process has not run, or it was agreed.
    pub fn excuse_break(&mut self) {
        self.rise = None;
        self.follows_signal = true;
    }

    /// How much faster the sender's clock runs than ours, in parts per million.
    pub fn drift(&self) -> Option<f64> {
        self.drift.estimate()
    }

    /// How many packets the numbers account for so far, and how many of those have not come.
    pub fn expected_and_lost(&self) -> (u64, u64) {
        (self.totals.expected, self.totals.lost)
    }

    /// How much sound a packet holds.
    pub fn block(&self) -> Duration {
        self.block
    }

    /// The totals, as if the stream ended now.
    pub fn arrivals(&self) -> Arrivals {
        let mut totals = self.totals.clone();
        let mut burst = self.burst;
        self.gaps.iter().for_each(|gap| gap.close(&mut burst, &mut totals));
        burst.into_iter().for_each(|(burst, _)| totals.incidents.add(burst));
        let mut lasting = self.lasting.clone();
        self.rise.into_iter().for_each(|rise| lasting.add(rise.lasting()));
        // A queue that has filled drains again, but the sender's pauses only add up.
        let drained = seconds(-self.newest.map_or(0.0, |newest| newest.transit));
        let risen = lasting.tally(IncidentKind::Stall).sound;
        if drained < risen / 2 && risen - drained >= MAX_ROUTE_CHANGE {
            lasting.excuse_all(IncidentKind::Stall);
        }
        totals.incidents.merge(&lasting);
        if self.uses_dtx {
            totals.incidents.excuse_all(IncidentKind::Unsent);
        }
        totals
    }

    fn number(&mut self, now: Time, sequence: Sequence) -> Order {
        let previous = self.last_arrival.unwrap_or(now);
        let waited = now - previous;
        let highest = *self.highest.get_or_insert(i64::from(sequence.0) - 1);
        let mut lead = sequence.since(Sequence(highest as u16));
        if lead <= 0 && self.fill_gap(highest + lead) {
            self.last_arrival = Some(now);
            return Order::Overtaken;
        }
        let is_too_far = lead > MAX_TRUSTED_STEP
            && (lead - 1) as f64 * self.block.as_secs_f64()
                > waited.as_secs_f64() + MAX_LEAD + self.backlog();
        let stray = self.stray.take();
        if is_too_far || lead < -MAX_MISORDER {
            if stray.is_none_or(|stray| stray.next() != sequence) {
                self.stray = Some(sequence);
                return Order::Repeated;
            }
            // The sender has begun a new numbering.
            self.highest = Some(highest + lead.rem_euclid(1 << 16) - 1);
            self.follows_loss = true;
            lead = 1;
        } else if lead <= 0 {
            return Order::Repeated;
        }
        let first = self.highest.unwrap_or(highest) + 1;
        self.highest = Some(first + lead - 1);
        self.last_arrival = Some(now);
        self.totals.expected += lead as u64;
        if self.totals.longest_gap.is_none_or(|(longest, _)| waited > longest) {
            self.totals.longest_gap = Some((waited, previous));
        }
        if lead > 1 {
            let block = self.block;
            let start = previous + block;
            self.gaps.push_back(Gap { first, end: first + lead - 1, start, block });
            self.totals.lost += lead as u64 - 1;
            self.follows_loss = true;
        }
        let is_full = self.gaps.len() >= MAX_OPEN_GAPS;
        if let Some(gap) =
            self.gaps.pop_front_if(|gap| is_full || now - gap.start > MAX_REORDER_TIME)
        {
            gap.close(&mut self.burst, &mut self.totals);
        }
        Order::Newest
    }

    /// Returns whether this number was missing.
    fn fill_gap(&mut self, number: i64) -> bool {
        let index = self.gaps.partition_point(|gap| gap.end <= number);
        let Some(&gap) = self.gaps.get(index).filter(|gap| gap.first <= number) else {
            return false;
        };
        self.gaps.remove(index);
        for part in [gap.part(number + 1, gap.end), gap.part(gap.first, number)] {
            if part.end > part.first {
                self.gaps.insert(index, part);
            }
        }
        self.totals.lost -= 1;
        true
    }

    /// Takes a packet with the newest one's timestamp as more of that one's sound.
    fn extend(&mut self, newest: Newest, packet: SoundPacket) {
        let block = newest.block + packet.length.unwrap_or_default().as_secs_f64();
        self.newest = Some(Newest { block, ..newest });
        self.totals.restamped += 1;
    }

    fn advance(&mut self, now: Time, packet: SoundPacket, before: Option<Newest>, step: f64) {
        let follows_loss = std::mem::take(&mut self.follows_loss);
        let follows_signal = std::mem::take(&mut self.follows_signal);
        // Two equal steps show the length of a block that cannot be decoded.
        let learned = before.map_or(0.0, |before| {
            let is_shorter = step < before.block || before.block == 0.0;
            let is_usual = step == before.step && (is_shorter || !self.uses_dtx);
            if step > 0.0 && is_usual && !follows_loss { step } else { before.block }
        });
        let block = packet.length.map_or(learned, |length| length.as_secs_f64());
        self.block = packet.length.unwrap_or_else(|| seconds(learned));
        let transit = self.newest.map_or(0.0, |newest| newest.transit);
        let mut newest = Newest { packet, arrival: now, transit, step, block };
        self.uses_dtx |= packet.size <= MAX_DTX_SIZE;

        let waited = before.map_or(0.0, |before| (now - before.arrival).as_secs_f64());
        // Sound cannot be skipped faster than time passes.
        let max_lead = match before {
            Some(before) if !follows_loss && before.block > 0.0 => {
                before.block + LATE.as_secs_f64()
            }
            _ => MAX_LEAD,
        };
        let is_plausible = (0.0..=waited + max_lead + self.backlog()).contains(&step);
        if let Some(before) = before.filter(|_| is_plausible) {
            // Some senders mark every packet.
            let is_announced =
                follows_signal || (packet.header.marker && !before.packet.header.marker);
            let skipped = step - before.block;
            if !follows_loss && before.block > 0.0 && skipped >= before.block / 2.0 {
                self.uses_dtx |= packet.is_opus && DTX_INTERVAL.contains(&step);
                let kind = if is_announced { IncidentKind::Pause } else { IncidentKind::Unsent };
                let start = before.arrival + seconds(before.block);
                self.totals.incidents.add(Incident::new(kind, start, seconds(skipped)));
            }
            let change = waited - step;
            // A rise counts once it has turned out to be a stall.
            if change < LATE.as_secs_f64() {
                self.totals.add_variation(transit + change - self.last_transit);
            }
            self.totals.in_bursts += self.bursts.add(now, waited < step / 4.0);
            newest.transit = self.follow_transit(now, transit, change, is_announced);
        }
        self.last_transit = newest.transit;
        self.newest = Some(newest);
        self.note_lateness(newest.transit);
        if self.rise.is_none() {
            self.note_floor(now, newest.transit);
        }
    }

    /// Returns the new transit time, less the rises that have turned out to last.
    fn follow_transit(&mut self, now: Time, before: f64, change: f64, is_announced: bool) -> f64 {
        let mut before = before;
        let is_rise = change >= LATE.as_secs_f64();
        if let Some(rise) = self.rise {
            if before + change < rise.transit_before + rise.height / 2.0 {
                self.totals.incidents.add(rise.incident(IncidentKind::Stall));
                self.totals.late += rise.late;
                self.totals.add_variation(rise.height);
                self.rise = None;
            } else if is_rise || now - rise.resumed > MAX_CATCH_UP {
                self.lasting.add(rise.lasting());
                before -= rise.height;
                self.rise = None;
            }
        }
        if is_rise {
            let transit_before = before;
            self.rise =
                Some(Rise { resumed: now, height: change, transit_before, is_announced, late: 0 });
        }
        before + change
    }

    fn floor(&self) -> f64 {
        self.floors[0].min(self.floors[1])
    }

    /// How many seconds of sound may be queued behind the newest packet.
    fn backlog(&self) -> f64 {
        self.newest.map_or(0.0, |newest| (newest.transit - self.floor()).max(0.0))
    }

    fn note_lateness(&mut self, transit: f64) {
        let is_late = transit - self.floor() > LATE.as_secs_f64();
        *self.rise.as_mut().map_or(&mut self.totals.late, |rise| &mut rise.late) +=
            u64::from(is_late);
    }

    fn note_floor(&mut self, now: Time, transit: f64) {
        if self.floor_began.is_none_or(|began| now - began >= FLOOR_INTERVAL) {
            self.floor_began = Some(now);
            self.floors = [transit, self.floors[0]];
        }
        self.floors[0] = self.floors[0].min(transit);
        self.drift.add((now - Time::ZERO).as_secs_f64(), transit);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Newest,
    Overtaken,
    /// A duplicate, or a number that belongs nowhere.
    Repeated,
}

impl Gap {
    fn part(self, first: i64, end: i64) -> Self {
        let start = self.start + self.block.saturating_mul((first - self.first) as u32);
        Self { first, end, start, ..self }
    }

    /// Counts the gap as lost for good.
    fn close(self, burst: &mut Option<(Incident, i64)>, totals: &mut Arrivals) {
        totals.loss_runs += 1;
        let sound = self.block.saturating_mul((self.end - self.first) as u32);
        let mut incident = Incident::new(IncidentKind::Loss, self.start, sound);
        incident.lost = (self.end - self.first) as u64;
        match *burst {
            Some((open, end)) if self.first - end < MIN_PACKETS_BETWEEN_BURSTS => {
                incident.start = open.start;
                incident.lost += open.lost;
                incident.sound = sound.saturating_add(open.sound);
            }
            Some((finished, _)) => totals.incidents.add(finished),
            None => {}
        }
        *burst = Some((incident, self.end));
    }
}

impl Rise {
    fn incident(self, kind: IncidentKind) -> Incident {
        Incident::new(kind, self.resumed - seconds(self.height), seconds(self.height))
    }

    /// What it is if the packets never catch up.
    fn lasting(self) -> Incident {
        let is_pause = self.is_announced || seconds(self.height) >= MAX_ROUTE_CHANGE;
        self.incident(if is_pause { IncidentKind::Pause } else { IncidentKind::Stall })
    }
}

fn seconds(value: f64) -> Duration {
    Duration::try_from_secs_f64(value).unwrap_or_default()
}

#[cfg(test)]
mod tests;
