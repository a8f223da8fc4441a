//! Playback: blocks, resampler, ring, callback.
//!
//! The loop keeps two callbacks' worth of sound in the ring. Below that it asks for the next
//! block, and below one callback's worth it takes a substitute.
//!
//! A short period saves delay only on a host that runs the callback in time. On any other, the
//! speaker is opened again with the safe one.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use cpal::traits::DeviceTrait;
use cpal::{FromSample, OutputCallbackInfo, Sample};
use mio::Waker;
use rtrb::{Consumer, Producer, RingBuffer};

use super::find::Device;
use super::stream::{Stream, Vitals};
use super::{Direction, SAFE_PERIOD, SHORT_PERIOD, with_sample_type};
use crate::audio::{Latency, Output};
use crate::clock::Clock;
use crate::dsp::Resampler;
use crate::error::Result;
use crate::pace::Demand;
use crate::playout::{Need, Request};
use crate::session::Sound;
use crate::time::{Time, duration_of};

/// Two dropouts this close together are the host's habit, and no accident.
const HABIT: Duration = Duration::from_secs(30);

/// What the callback knows about the device's pace.
#[derive(Default)]
struct Pace {
    /// The most frames that one callback has taken.
    period: AtomicUsize,
    /// In nanoseconds. Frame n of the ring is heard n sample periods after this.
    epoch: AtomicU64,
}

struct Callback {
    ring: Consumer<f32>,
    taken: u64,
    channels: usize,
    rate: u32,
    clock: Clock,
    pace: Arc<Pace>,
    vitals: Arc<Vitals>,
}

impl Callback {
    fn play<S: Sample + FromSample<f32>>(&mut self, data: &mut [S], info: &OutputCallbackInfo) {
        let wanted = data.len() / self.channels;
        let ready = self.ring.slots().min(wanted);
        if ready > 0 {
            let latency = info.timestamp().playback.duration_since(info.timestamp().callback);
            let heard = self.clock.now() + latency - Time::ZERO;
            let epoch = heard.saturating_sub(duration_of(self.taken, self.rate));
            self.pace.epoch.store(epoch.as_nanos() as u64, Relaxed);
        }
        for (index, frame) in data.chunks_exact_mut(self.channels).enumerate() {
            let sample = if index < ready { self.ring.pop().unwrap_or(0.0) } else { 0.0 };
            // Full scale itself would wrap in the 24-bit formats.
            frame.fill(S::from_sample(sample.clamp(-1.0, 1.0 - f32::EPSILON)));
        }
        if ready < wanted && self.taken > 0 {
            self.vitals.note_glitch();
        }
        self.taken += ready as u64;
        self.pace.period.fetch_max(wanted, Relaxed);
        self.vitals.beat(wanted);
    }
}

pub(crate) struct Speaker {
    device: Device,
    /// The same with the safe period, while it has a shorter one.
    fallback: Option<Device>,
    last_dropout: Option<Time>,
    waker: Arc<Waker>,
    stream: Option<Stream>,
    /// The callback's end, until the stream starts.
    consumer: Option<Consumer<f32>>,
    ring: Producer<f32>,
    pace: Arc<Pace>,
    clock: Clock,
    resampler: Resampler,
    /// Sound that has not fitted in the ring yet.
    pending: Vec<f32>,
    pushed: u64,
    /// Where in the ring the first block starts, and then when it was heard.
    first_frame: Option<u64>,
    first_heard: Option<Time>,
    /// When the last block will have been heard, once all of it has left the ring.
    last_heard: Option<Time>,
}

impl Speaker {
    pub fn new(
        name: Option<&str>,
        latency: Latency,
        waker: &Arc<Waker>,
        clock: Clock,
    ) -> Result<Self> {
        let safe = Device::find(Direction::Output, name, SAFE_PERIOD)?;
        let quick = match latency {
            Latency::Least => safe.with_period(Direction::Output, SHORT_PERIOD),
            Latency::Safe => None,
        };
        let (device, fallback) = match quick {
            Some(quick) => (quick, Some(safe)),
            None => (safe, None),
        };
        let (ring, consumer) = RingBuffer::new(2 * device.config.sample_rate as usize);
        Ok(Self {
            device,
            fallback,
            last_dropout: None,
            waker: waker.clone(),
            stream: None,
            consumer: Some(consumer),
            ring,
            pace: Arc::default(),
            clock,
            resampler: Resampler::default(),
            pending: Vec::new(),
            pushed: 0,
            first_frame: None,
            first_heard: None,
            last_heard: None,
        })
    }

    fn start(&mut self, now: Time, ring: Consumer<f32>) -> Result<Stream> {
        let (clock, pace, previous) = (self.clock, self.pace.clone(), self.stream.take());
        let taken = self.pushed;
        Stream::start(&self.device, now, &self.waker, move |device, vitals, on_error| {
            previous.into_iter().for_each(Stream::release);
            let (channels, rate) = (device.config.channels.into(), device.config.sample_rate);
            let mut callback = Callback { ring, taken, channels, rate, clock, pace, vitals };
            with_sample_type!(device.sample_format, S => {
                let on_data = move |data: &mut [S], info: &_| callback.play(data, info);
                device.inner.build_output_stream(device.config, on_data, on_error, None)
            })
        })
    }

    /// What the old ring holds is lost with it, which makes up for the time that the change takes.
    fn note_dropout(&mut self, now: Time) {
        let is_habit = self.last_dropout.replace(now).is_some_and(|last| now - last < HABIT);
        if let Some(device) = self.fallback.take_if(|_| is_habit) {
            self.pace.period.fetch_max(device.period().unwrap_or(0), Relaxed);
            let (ring, consumer) = RingBuffer::new(self.ring.buffer().capacity());
            (self.device, self.ring, self.consumer) = (device, ring, Some(consumer));
        }
    }

    /// Tops up the ring, and returns how many frames the callback has yet to take.
    fn feed(&mut self) -> usize {
        let fitted = self.ring.push_partial_slice(&self.pending).0.len();
        self.pending.drain(..fitted);
        self.pushed += fitted as u64;
        let in_ring = self.ring.buffer().capacity() - self.ring.slots();
        let taken = self.pushed - in_ring as u64;
        if let (Some(first), None) =
            (self.first_frame.filter(|&first| taken > first), self.first_heard)
        {
            self.first_heard = Some(self.when_heard(first));
        }
        in_ring + self.pending.len()
    }

    fn when_heard(&self, frame: u64) -> Time {
        let epoch = Duration::from_nanos(self.pace.epoch.load(Relaxed));
        Time::ZERO + epoch + duration_of(frame, self.device.config.sample_rate)
    }
}

impl Output for Speaker {
    fn poll(&mut self, now: Time) -> Result<Option<Demand>> {
        if self.stream.as_ref().is_some_and(Stream::take_xrun) {
            self.note_dropout(now);
        }
        if let Some(ring) = self.consumer.take() {
            self.stream = Some(self.start(now, ring)?);
        }
        let (queued, period) = (self.feed(), self.pace.period.load(Relaxed));
        let Some(stream) = &mut self.stream else { return Ok(None) };
        let was_running = stream.is_running();
        stream.watch(now)?;
        // Audio may have piled up while the device was opening, just as in a stall.
        Ok(if stream.take_glitch() || stream.is_running() != was_running {
            Some(Demand::Stalled(Duration::ZERO))
        } else {
            let need = if queued < period { Need::Now } else { Need::Soon };
            let rate = self.device.config.sample_rate;
            let deadline = stream.last_callback() + duration_of(queued as u64, rate)
                - duration_of(period as u64, rate);
            (queued < 2 * period).then_some(Demand::Block(Request { need, deadline }))
        })
    }

    fn write(&mut self, _now: Time, sound: &Sound<'_>) -> Result<()> {
        if self.first_frame.is_none() {
            // Filling the ring with sound instead would take that much out of the buffer.
            self.pending.resize(2 * self.pace.period.load(Relaxed), 0.0);
            self.first_frame = Some(self.pending.len() as u64);
        }
        self.resampler.retune(sound.rate, self.device.config.sample_rate, &mut self.pending);
        self.resampler.push(sound.samples, &mut self.pending);
        self.feed();
        Ok(())
    }

    fn deadline(&self, _now: Time, _at_hand: Duration) -> Option<Time> {
        Time::soonest(self.stream.as_ref().map(Stream::deadline), self.last_heard)
    }

    fn finish(&mut self, now: Time) -> Result<Option<Duration>> {
        if self.first_frame.is_none() {
            return Ok(Some(Duration::ZERO));
        }
        self.stream.as_mut().map_or(Ok(()), |stream| stream.watch(now))?;
        std::mem::take(&mut self.resampler).finish(&mut self.pending);
        if self.feed() > 0 {
            return Ok(None);
        }
        let end = self.last_heard.unwrap_or_else(|| self.when_heard(self.pushed));
        self.last_heard = Some(end);
        Ok((now >= end).then(|| end - self.first_heard.unwrap_or(end)))
    }
}
