//! Playback: the loop fills a ring, and the callback empties it.
//!
//! The loop keeps two periods of audio in the ring, and asks for the next block below that. It asks
//! for concealment only if the ring is still short just before the next callback.
//!
//! With a fixed delay the ring also takes blocks early, as a reserve. That adds no delay, since
//! they would otherwise wait in the jitter buffer. It covers a sudden long period, and spares
//! the callback from waking the loop.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use cpal::traits::DeviceTrait;
use cpal::{FromSample, OutputCallbackInfo, Sample};
use mio::Waker;
use rtrb::{Consumer, Producer, RingBuffer};

use super::host::{Device, Preference};
use super::stream::{Callback, ErrorCallback, Opened, Reporter};
use super::supervisor::Supervisor;
use super::xrun::{DeviceClock, Timing};
use super::{Direction, SAFE_PERIOD, SHORT_PERIOD, with_sample_type};
use crate::base::error::Result;
use crate::base::time::{Time, duration_of, frames_in};
use crate::endpoint::Notice;
use crate::endpoint::driver::Output;
use crate::io::audio::Latency;
use crate::io::clock::Clock;
use crate::media::dsp::Resampler;
use crate::media::frames::{Frames, SampleSpec, Sound};
use crate::media::pace::{Demand, PlayoutClock};
use crate::media::playout::{LIVE_BLOCK, Need, Request};

/// PipeWire's longest usual quantum, 2048 frames at 48 kHz, and the wait for a packet.
const RESERVE: Duration = Duration::from_millis(70);
/// How long before a callback the ring must hold its sound.
const MARGIN: Duration = Duration::from_millis(10);
const LIVE_MARGIN: Duration = Duration::from_micros(400);
/// Callbacks vary in length, so the period is the longest one within this time.
const PERIOD_MEMORY: Duration = Duration::from_secs(1);

/// What the callback and the loop share besides the samples.
#[derive(Default)]
struct Shared {
    /// When the ring's frame 0 is heard, in nanoseconds. Frame n follows n sample periods later.
    epoch: AtomicU64,
    has_underrun: AtomicBool,
    /// The callback wakes the loop when the ring holds fewer frames than this.
    wake_level: AtomicUsize,
}

/// The callback's end of the ring.
struct Player {
    samples: Consumer<f32>,
    shared: Arc<Shared>,
    reporter: Reporter,
    taken: u64,
    was_full: bool,
    channels: usize,
    rate: u32,
}

impl Player {
    fn play<S: Sample + FromSample<f32>>(&mut self, data: &mut [S], info: &OutputCallbackInfo) {
        let at = self.reporter.clock.now();
        let frames = data.len() / self.channels;
        let ready = (self.samples.slots() / self.channels).min(frames);
        if ready > 0 {
            let latency = info.timestamp().playback.duration_since(info.timestamp().callback);
            let epoch =
                (at + latency - Time::ZERO).saturating_sub(duration_of(self.taken, self.rate));
            self.shared.epoch.store(epoch.as_nanos() as u64, Relaxed);
        }
        let mut samples = self.samples.read_chunk(ready * self.channels).into_iter().flatten();
        // Full scale itself would wrap in the 24-bit formats.
        data.fill_with(|| {
            S::from_sample(samples.next().unwrap_or(0.0).clamp(-1.0, 1.0 - f32::EPSILON))
        });
        drop(samples);
        if std::mem::replace(&mut self.was_full, ready == frames && frames > 0) && ready < frames {
            self.shared.has_underrun.store(true, Relaxed);
        }
        self.taken += ready as u64;
        let wake = self.samples.slots() / self.channels
            < self.shared.wake_level.load(Relaxed).max(2 * frames);
        self.reporter.report(Callback { at, frames }, wake);
    }
}

/// The loop's end of the ring, and what it knows of this stream.
struct Ring {
    samples: Producer<f32>,
    shared: Arc<Shared>,
    spec: SampleSpec,
    resampler: Resampler,
    /// Sound that has not fitted in the ring yet.
    pending: Frames,
    max_margin: Duration,
    pushed: u64,
    /// Where in the ring the first block starts.
    first_frame: Option<u64>,
    /// Whether playout knows that the stream has started.
    is_announced: bool,
    clock: DeviceClock,
    last_callback: Time,
    last_frames: usize,
    /// In frames, and when a callback was last that long.
    period: usize,
    period_seen: Time,
    /// The longest callback since then.
    next_period: usize,
    /// The longest callback of all.
    max_period: usize,
}

fn build(
    device: &Device,
    reporter: Reporter,
    on_error: ErrorCallback,
) -> Result<(cpal::Stream, Ring), cpal::Error> {
    let rate = device.config.sample_rate;
    let channels = device.config.channels.into();
    let spec = SampleSpec::new(rate, channels);
    let (producer, consumer) = RingBuffer::new(2 * rate as usize * channels);
    let shared = Arc::<Shared>::default();
    let mut player = Player {
        samples: consumer,
        shared: shared.clone(),
        reporter,
        taken: 0,
        was_full: false,
        channels,
        rate,
    };
    let stream = with_sample_type!(device.sample_format, S => {
        let on_data = move |data: &mut [S], info: &_| player.play(data, info);
        device.inner.build_output_stream(device.config, on_data, on_error, None)
    })?;
    let ring = Ring {
        samples: producer,
        shared,
        spec,
        resampler: Resampler::default(),
        pending: Frames::new(spec),
        max_margin: MARGIN,
        pushed: 0,
        first_frame: None,
        is_announced: false,
        clock: DeviceClock::default(),
        last_callback: Time::ZERO,
        last_frames: 0,
        period: 0,
        period_seen: Time::ZERO,
        next_period: 0,
        max_period: 0,
    };
    Ok((stream, ring))
}

impl Ring {
    /// Records a callback. Returns whether the device lost time before it.
    fn handle_callback(&mut self, Callback { at, frames }: Callback) -> bool {
        self.last_callback = at;
        self.last_frames = frames;
        self.max_period = self.max_period.max(frames);
        self.next_period = self.next_period.max(frames);
        if frames >= self.period || at - self.period_seen > PERIOD_MEMORY {
            self.period = std::mem::take(&mut self.next_period);
            self.period_seen = at;
        }
        matches!(self.clock.callback(at, self.duration(frames)), Timing::Lost(_))
    }

    fn duration(&self, frames: usize) -> Duration {
        self.spec.duration(frames)
    }

    /// Tops up the ring, and returns how many frames the callback has yet to take.
    fn feed(&mut self) -> usize {
        let fitted = self.pending.len().min(self.samples.slots() / self.spec.channels);
        let _all_fit = self.samples.push_partial_slice(self.pending.slice(..fitted).samples);
        self.pending.remove(..fitted);
        self.pushed += fitted as u64;
        self.level() + self.pending.len()
    }

    fn level(&self) -> usize {
        (self.samples.buffer().capacity() - self.samples.slots()) / self.spec.channels
    }

    fn when_heard(&self, frame: u64) -> Time {
        Time::ZERO
            + Duration::from_nanos(self.shared.epoch.load(Relaxed))
            + duration_of(frame, self.spec.rate)
    }

    /// When the first block was heard, once the callback has taken some of it.
    fn first_heard(&self) -> Option<Time> {
        let taken = self.pushed - self.level() as u64;
        self.first_frame.filter(|&first| taken > first).map(|first| self.when_heard(first))
    }

    fn margin(&self) -> Duration {
        self.max_margin.min(self.duration(self.period))
    }

    /// The deadline for refilling the ring, if it holds too little for the next callback.
    fn refill_deadline(&self) -> Option<Time> {
        (self.level() < self.period)
            .then(|| self.last_callback + self.duration(self.last_frames) - self.margin())
    }

    fn request(&mut self, now: Time, reserve: Duration) -> Option<Request> {
        let queued = self.feed();
        let usual = 2 * self.period;
        self.shared.wake_level.store(usual, Relaxed);
        let request = Request {
            need: if self.refill_deadline().is_some_and(|moment| moment <= now) {
                Need::Now
            } else {
                Need::Soon
            },
            deadline: self.last_callback + self.duration(queued) - self.margin(),
            // Measured from the longest period, so that playout drops nothing when the period shrinks.
            reserve: self.duration(queued.saturating_sub(2 * self.max_period)),
        };
        (queued < usual.max(frames_in(reserve, self.spec.rate) as usize)).then_some(request)
    }

    fn write(&mut self, sound: &Sound<'_>) {
        if self.first_frame.is_none() {
            // Prime the ring with silence, since priming it with audio would drain the jitter
            // buffer.
            self.pending.resize(2 * self.period);
            self.first_frame = Some(self.pending.len() as u64);
        }
        self.resampler.push(*sound, &mut self.pending);
        self.feed();
    }
}

pub(crate) struct Speaker {
    supervisor: Supervisor<Ring>,
    latency: Latency,
    /// Whether music comes in blocks that are short enough to play together.
    is_live: bool,
    /// The period is no shorter, since the host has not kept up with that.
    min_period: Duration,
    preference: Preference,
    /// Keeps playout going while the device is away, so that the delay stays as it was.
    fallback_clock: Option<PlayoutClock>,
    /// When a missing block must be concealed.
    timer: Option<Time>,
    /// Whether the call had nothing to play at the last request. If so, an empty ring is no
    /// underrun.
    is_idle: bool,
    /// When the first block was heard, and when the last one will have been.
    first_heard: Option<Time>,
    last_heard: Option<Time>,
}

impl Speaker {
    pub fn new(
        name: Option<&str>,
        latency: Latency,
        waker: &Arc<Waker>,
        clock: Clock,
    ) -> Result<Self> {
        Ok(Self {
            supervisor: Supervisor::new(Direction::Output, name, latency, build, waker, clock)?,
            latency,
            is_live: false,
            min_period: if latency == Latency::Safe { SAFE_PERIOD } else { Duration::ZERO },
            preference: Preference::default(),
            fallback_clock: None,
            timer: None,
            is_idle: true,
            first_heard: None,
            last_heard: None,
        })
    }

    /// Returns whether the device has lost time since the last call.
    fn watch(&mut self, now: Time) -> Result<bool> {
        let mut was_late = self.supervisor.take_xrun();
        self.supervisor
            .poll(now, |stream, callback| was_late |= stream.ring.handle_callback(callback))?;
        if self.supervisor.is_away() != self.fallback_clock.is_some() {
            self.fallback_clock = self.supervisor.is_away().then(PlayoutClock::default);
        }
        let Some(stream) = self.supervisor.running() else { return Ok(false) };
        self.first_heard = self.first_heard.or_else(|| stream.ring.first_heard());
        stream.ring.max_margin = if self.is_live { LIVE_MARGIN } else { MARGIN };
        let has_underrun = stream.ring.shared.has_underrun.swap(false, Relaxed);
        let is_new = !std::mem::replace(&mut stream.ring.is_announced, true);
        if was_late || (has_underrun && !self.is_idle) {
            self.supervisor.count_xrun(now);
            // A short period saves delay only on a host that runs the callback in time.
            if self.supervisor.xruns.has_had(2) {
                self.min_period = SAFE_PERIOD.min(2 * self.preference.period);
                self.preference.period = self.min_period;
                self.supervisor.prefer(self.preference);
            }
        }
        Ok(was_late || has_underrun || is_new)
    }

    /// A sound server converts from the call's rate and channels, so that conf need not.
    fn make_room_for(&mut self, spec: SampleSpec) {
        self.preference.rate = self.preference.rate.max(spec.rate);
        self.preference.channels = self.preference.channels.max(spec.channels as u16);
        self.supervisor.prefer(self.preference);
    }
}

impl Output for Speaker {
    fn prepare(&mut self, spec: SampleSpec, frames: usize) {
        self.is_live = self.latency == Latency::Music && spec.duration(frames) < LIVE_BLOCK;
        let period = if self.is_live { spec.duration(frames) } else { SHORT_PERIOD };
        self.preference.period = period.max(self.min_period);
        self.make_room_for(spec);
    }

    fn poll(&mut self, now: Time) -> Result<Option<Demand>> {
        if self.watch(now)? {
            return Ok(Some(Demand::Stalled(Duration::ZERO)));
        }
        if let Some(fallback_clock) = &mut self.fallback_clock {
            return Ok(fallback_clock.poll(now));
        }
        let reserve = if self.latency == Latency::Safe { RESERVE } else { Duration::ZERO };
        let request =
            self.supervisor.running().and_then(|stream| stream.ring.request(now, reserve));
        self.timer = self.supervisor.running().and_then(|stream| stream.ring.refill_deadline());
        self.is_idle |= request.is_some_and(|request| request.need == Need::Now);
        Ok(request.map(Demand::Block))
    }

    fn write(&mut self, now: Time, sound: &Sound<'_>) -> Result<()> {
        self.is_idle = false;
        if let Some(fallback_clock) = &mut self.fallback_clock {
            fallback_clock.advance(now, sound.duration());
            self.first_heard.get_or_insert(now);
        } else if let Some(stream) = self.supervisor.running() {
            stream.ring.write(sound);
            if sound.spec.rate > stream.rate || sound.spec.channels > stream.channels {
                self.make_room_for(sound.spec);
            }
        }
        Ok(())
    }

    fn deadline(&self, now: Time, buffered: Duration) -> Option<Time> {
        let fallback_clock = self
            .fallback_clock
            .as_ref()
            .and_then(|fallback_clock| fallback_clock.deadline(now, buffered));
        [
            self.supervisor.deadline(),
            fallback_clock,
            self.timer.filter(|&timer| timer > now),
            self.last_heard,
        ]
        .into_iter()
        .flatten()
        .min()
    }

    fn finish(&mut self, now: Time) -> Result<Option<Duration>> {
        let mut end = now;
        // A stream that has not played, or has gone, has nothing to play out.
        if self.supervisor.running().is_some_and(|stream| stream.ring.first_frame.is_some()) {
            self.is_idle = true;
            self.watch(now)?;
        }
        if let Some(Opened { ring, .. }) =
            self.supervisor.running().filter(|stream| stream.ring.first_frame.is_some())
        {
            ring.resampler.finish(&mut ring.pending);
            if ring.feed() > 0 {
                return Ok(None);
            }
            self.first_heard = self.first_heard.or_else(|| ring.first_heard());
            end = *self.last_heard.get_or_insert(ring.when_heard(ring.pushed));
        }
        Ok((now >= end).then(|| end - self.first_heard.unwrap_or(end)))
    }

    fn stop(&mut self) {
        self.supervisor.stop();
        self.preference = Preference::default();
        self.fallback_clock = None;
        self.timer = None;
        self.is_idle = true;
        self.first_heard = None;
        self.last_heard = None;
    }

    fn poll_notice(&mut self) -> Option<Notice> {
        self.supervisor.notices.pop_front()
    }

    fn underruns(&self) -> Option<u64> {
        Some(self.supervisor.xruns.total)
    }
}
