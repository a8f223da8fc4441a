//! Capture: callback, ring, resampler, blocks.

use std::sync::Arc;

use cpal::Sample;
use cpal::traits::DeviceTrait;
use mio::Waker;
use rtrb::{Consumer, Producer, RingBuffer};

use super::find::Device;
use super::stream::{Stream, Vitals};
use super::{Direction, SHORT_PERIOD, with_sample_type};
use crate::audio::Input;
use crate::dsp::{Resampler, downmix};
use crate::error::Result;
use crate::pace::{LONGEST_CATCH_UP, Supply};
use crate::time::{Time, frames_in};

pub(crate) struct Microphone {
    device: Device,
    waker: Arc<Waker>,
    running: Option<(Stream, Consumer<f32>)>,
    resampler: Resampler,
    recorded: Vec<f32>,
}

impl Microphone {
    pub fn new(name: Option<&str>, waker: &Arc<Waker>) -> Result<Self> {
        Ok(Self {
            device: Device::find(Direction::Input, name, SHORT_PERIOD)?,
            waker: waker.clone(),
            running: None,
            resampler: Resampler::default(),
            recorded: Vec::new(),
        })
    }
}

fn start(device: &Device, now: Time, waker: &Arc<Waker>) -> Result<(Stream, Consumer<f32>)> {
    let (mut ring, consumer) = RingBuffer::new(device.config.sample_rate as usize);
    let stream = Stream::start(device, now, waker, move |device, vitals, on_error| {
        let channels = device.config.channels.into();
        with_sample_type!(device.sample_format, S => {
            let on_data = move |data: &[S], _: &_| record(data, channels, &mut ring, &vitals);
            device.inner.build_input_stream(device.config, on_data, on_error, None)
        })
    })?;
    Ok((stream, consumer))
}

fn record<S: Sample>(data: &[S], channels: usize, ring: &mut Producer<f32>, vitals: &Vitals)
where
    f32: cpal::FromSample<S>,
{
    for frame in data.chunks_exact(channels) {
        // The ring is full only after a stall, whose audio is too old to send anyway.
        let _ = ring.push(downmix(frame.iter().map(|sample| sample.to_sample())));
    }
    vitals.beat(data.len() / channels);
}

impl Input for Microphone {
    fn poll(&mut self, now: Time, rate: u32, block: &mut [f32]) -> Result<Option<Supply>> {
        let (stream, ring) = match &mut self.running {
            Some(running) => running,
            idle => idle.insert(start(&self.device, now, &self.waker)?),
        };
        stream.watch(now)?;
        self.resampler.retune(self.device.config.sample_rate, rate, &mut self.recorded);
        if let Ok(chunk) = ring.read_chunk(ring.slots()) {
            let (older, newer) = chunk.as_slices();
            self.resampler.push(older, &mut self.recorded);
            self.resampler.push(newer, &mut self.recorded);
            chunk.commit_all();
        }
        let Some(overdue) = self.recorded.len().checked_sub(block.len()) else { return Ok(None) };
        let stale = overdue / block.len();
        if overdue as u64 > frames_in(LONGEST_CATCH_UP, rate) && stale > 0 {
            self.recorded.drain(..stale * block.len());
            return Ok(Some(Supply::Gap(stale as u64)));
        }
        block.copy_from_slice(&self.recorded[..block.len()]);
        self.recorded.drain(..block.len());
        Ok(Some(Supply::Block))
    }

    fn deadline(&self) -> Option<Time> {
        self.running.as_ref().map(|(stream, _)| stream.deadline())
    }
}
