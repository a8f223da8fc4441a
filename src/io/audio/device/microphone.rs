//! Recording: the callback fills a ring, and the loop makes the call's blocks of that.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use cpal::traits::DeviceTrait;
use cpal::{FromSample, Sample};
use mio::Waker;
use rtrb::{Consumer, Producer, RingBuffer};

use super::capture::Capture;
use super::host::{Device, Preference};
use super::stream::{Callback, ErrorCallback, Reporter};
use super::supervisor::Supervisor;
use super::{Direction, SAFE_PERIOD, SHORT_PERIOD, with_sample_type};
use crate::base::error::{Error, Result};
use crate::base::time::Time;
use crate::endpoint::Notice;
use crate::endpoint::driver::Input;
use crate::io::audio::Latency;
use crate::io::clock::Clock;
use crate::media::dsp::{Downmixer, finite};
use crate::media::frames::{Frames, SampleSpec};
use crate::media::pace::Supply;

/// A live microphone always has some noise. One that gives only zeros for so long is muted.
const MUTED_AFTER: Duration = Duration::from_secs(5);

/// The loop's end of the ring.
struct Ring {
    samples: Consumer<f32>,
    /// The callback wakes the loop once the ring holds so many samples.
    wake_level: Arc<AtomicUsize>,
}

fn build(
    device: &Device,
    mut reporter: Reporter,
    on_error: ErrorCallback,
) -> Result<(cpal::Stream, Ring), cpal::Error> {
    let channels = usize::from(device.config.channels);
    let (mut producer, samples) =
        RingBuffer::new(channels * device.config.sample_rate as usize / 2);
    let ring = Ring { samples, wake_level: Arc::default() };
    let wake_level = ring.wake_level.clone();
    let stream = with_sample_type!(device.sample_format, S => {
        let on_data = move |data: &[S], _: &_| record(data, channels, &mut producer, &wake_level, &mut reporter);
        device.inner.build_input_stream(device.config, on_data, on_error, None)
    })?;
    Ok((stream, ring))
}

fn record<S: Sample>(
    data: &[S],
    channels: usize,
    ring: &mut Producer<f32>,
    wake_level: &AtomicUsize,
    reporter: &mut Reporter,
) where
    f32: FromSample<S>,
{
    let frames = data.len() / channels;
    // What does not fit after a stall of the loop is an overrun like any other.
    let Some(room) =
        ring.write_chunk_uninit(frames * channels).ok().filter(|_| reporter.has_room())
    else {
        return;
    };
    room.fill_from_iter(data.iter().map(|sample| finite(sample.to_sample())));
    let level = ring.buffer().capacity() - ring.slots();
    reporter
        .report(Callback { at: reporter.clock.now(), frames }, level >= wake_level.load(Relaxed));
}

pub(crate) struct Microphone {
    supervisor: Supervisor<Ring>,
    latency: Latency,
    /// The one channel to take, from 0.
    channel: Option<usize>,
    downmixer: Downmixer,
    capture: Capture,
    recorded: Frames,
    chosen: Frames,
    /// How long the input has been all zeros. `None` once the warning has been given.
    zeros: Option<Duration>,
}

impl Microphone {
    /// `channel` counts from 1.
    pub fn new(
        name: Option<&str>,
        channel: Option<u16>,
        latency: Latency,
        waker: &Arc<Waker>,
        clock: Clock,
    ) -> Result<Self> {
        let supervisor = Supervisor::new(Direction::Input, name, latency, build, waker, clock)?;
        let channels = supervisor.selection.channels;
        if let Some(channel) = channel.filter(|&channel| channel > channels) {
            return Err(Error::NoSuchChannel {
                device: supervisor.selection.label.clone(),
                channel,
                channels,
            });
        }
        Ok(Self {
            supervisor,
            latency,
            channel: channel.map(|channel| usize::from(channel) - 1),
            downmixer: Downmixer::default(),
            capture: Capture::default(),
            recorded: Frames::default(),
            chosen: Frames::default(),
            zeros: Some(Duration::ZERO),
        })
    }

    /// Takes in all that the callbacks have recorded.
    fn read(&mut self, now: Time, spec: SampleSpec) -> Result<()> {
        let mut has_overrun = false;
        self.supervisor.poll(now, |stream, callback| {
            self.recorded.reset(SampleSpec::new(stream.rate, stream.channels), callback.frames);
            let _all_there = stream.ring.samples.pop_partial_slice(&mut self.recorded.samples);
            // A new default device may lack the chosen channel.
            let channels = match self.channel.filter(|&channel| channel < stream.channels) {
                Some(channel) => Some(channel..channel + 1),
                None => (spec.channels > 1).then(|| 0..spec.channels.min(stream.channels)),
            };
            self.chosen
                .reset(SampleSpec::new(stream.rate, channels.as_ref().map_or(1, Range::len)), 0);
            match channels {
                Some(channels) => self
                    .chosen
                    .samples
                    .extend(self.recorded.frames().flat_map(|frame| &frame[channels.clone()])),
                None => self.downmixer.push(self.recorded.view(), &mut self.chosen.samples),
            }
            if let Some(zeros) = &mut self.zeros {
                let is_silent = self.chosen.samples.iter().all(|&sample| sample == 0.0);
                *zeros = if is_silent { *zeros + self.chosen.duration() } else { Duration::ZERO };
            }
            has_overrun |= self.capture.push(callback.at, self.chosen.view(), spec);
        })?;
        if self.supervisor.take_xrun() || has_overrun {
            self.supervisor.count_xrun(now);
        }
        if self.zeros.take_if(|zeros| *zeros >= MUTED_AFTER).is_some() {
            let notice = Notice::DigitalSilence(self.supervisor.selection.label.clone());
            self.supervisor.notices.push_back(notice);
        }
        Ok(())
    }
}

impl Input for Microphone {
    fn poll(&mut self, now: Time, block: &mut Frames) -> Result<Option<Supply>> {
        // A period of one block wakes the loop once for each packet.
        let period = match self.latency {
            Latency::Least => SHORT_PERIOD,
            Latency::Music => block.duration().min(SHORT_PERIOD),
            Latency::Safe => block.duration().clamp(SHORT_PERIOD, SAFE_PERIOD),
        };
        let SampleSpec { rate, channels, .. } = block.spec;
        let channels = channels.max(self.channel.map_or(0, |channel| channel + 1)) as u16;
        self.supervisor.prefer(Preference { rate, channels, period });
        self.read(now, block.spec)?;
        let supply = self.capture.pop(block);
        if let Some(stream) = self.supervisor.running() {
            let lacking = self.capture.lacking(block.len()) * stream.rate as usize / rate as usize;
            stream.ring.wake_level.store(lacking * stream.channels, Relaxed);
        }
        Ok(supply)
    }

    fn deadline(&self) -> Option<Time> {
        self.supervisor.deadline()
    }

    fn stop(&mut self) {
        self.supervisor.stop();
        self.capture = Capture::default();
    }

    fn poll_notice(&mut self) -> Option<Notice> {
        self.supervisor.notices.pop_front()
    }

    fn overruns(&self) -> Option<u64> {
        Some(self.supervisor.xruns.total)
    }
}
