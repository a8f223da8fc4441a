//! A running cpal stream, and the watch that is kept on it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, Thread};
use std::time::Duration;

use cpal::ErrorKind;
use cpal::traits::StreamTrait;
use mio::Waker;

use super::find::{Device, explain};
use crate::error::{Error, Result};
use crate::time::{Time, duration_of};

const LONGEST_SILENCE: Duration = Duration::from_millis(1600);
const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// ALSA's PulseAudio plug-in gives I/O errors until the server has told it the latency, and cpal
/// retries at once. So an error of no known kind gets a breather, and half a second to pass.
const BREATHER: Duration = Duration::from_millis(1);
const MOST_ERRORS_IN_A_ROW: u64 = 500;
const LONGEST_CLOSE: Duration = Duration::from_millis(100);

/// What the callbacks tell the loop.
pub(super) struct Vitals {
    frames: AtomicU64,
    glitched: AtomicBool,
    xrun: AtomicBool,
    errors_in_a_row: AtomicU64,
    failure: OnceLock<cpal::Error>,
    closing: AtomicBool,
    waker: Arc<Waker>,
}

impl Vitals {
    /// Ends a data callback.
    pub fn beat(&self, frames: usize) {
        self.frames.fetch_add(frames as u64, Relaxed);
        self.errors_in_a_row.store(0, Relaxed);
        self.wake();
    }

    pub fn note_glitch(&self) {
        self.glitched.store(true, Relaxed);
    }

    fn note_error(&self, error: cpal::Error, owner: &Thread) {
        match error.kind() {
            ErrorKind::Xrun => {
                self.xrun.store(true, Relaxed);
                self.note_glitch();
            }
            ErrorKind::RealtimeDenied => {}
            ErrorKind::BackendError
                if self.errors_in_a_row.fetch_add(1, Relaxed) < MOST_ERRORS_IN_A_ROW =>
            {
                thread::sleep(BREATHER);
            }
            _ => self.fail(error, owner),
        }
    }

    /// A dead server reports without end, until the owner drops the stream.
    fn fail(&self, error: cpal::Error, owner: &Thread) {
        if self.failure.set(error).is_ok() {
            owner.unpark();
            self.wake();
        }
    }

    fn wake(&self) {
        // Should this ever fail, the loop still comes by for its watch.
        let _ = self.waker.wake();
    }
}

pub(super) type ErrorCallback = Box<dyn FnMut(cpal::Error) + Send>;

pub(super) struct Stream {
    label: String,
    rate: u32,
    vitals: Arc<Vitals>,
    owner: Thread,
    closed: mpsc::Receiver<()>,
    started: Time,
    watched: Time,
    last_callback: Time,
    frames: u64,
    silent_for: Duration,
}

impl Stream {
    /// Returns at once. The stream is built, held and dropped by a thread of its own.
    pub fn start<B>(device: &Device, now: Time, waker: &Arc<Waker>, build: B) -> Result<Self>
    where
        B: FnOnce(&Device, Arc<Vitals>, ErrorCallback) -> Result<cpal::Stream, cpal::Error>,
        B: Send + 'static,
    {
        let vitals = Arc::new(Vitals {
            frames: AtomicU64::new(0),
            glitched: AtomicBool::new(false),
            xrun: AtomicBool::new(false),
            errors_in_a_row: AtomicU64::new(0),
            failure: OnceLock::new(),
            closing: AtomicBool::new(false),
            waker: waker.clone(),
        });
        let (open, closed) = mpsc::channel();
        let hold = {
            let (device, vitals) = (device.clone(), vitals.clone());
            move || {
                let (reporter, owner) = (vitals.clone(), thread::current());
                let on_error = Box::new(move |error| reporter.note_error(error, &owner));
                let stream = build(&device, vitals.clone(), on_error);
                match stream.and_then(|stream| stream.play().map(|()| stream)) {
                    Ok(_playing) => {
                        while !vitals.closing.load(Relaxed) && vitals.failure.get().is_none() {
                            thread::park();
                        }
                    }
                    Err(error) => vitals.fail(error, &thread::current()),
                }
                drop(open);
            }
        };
        Ok(Self {
            label: device.label.clone(),
            rate: device.config.sample_rate,
            owner: thread::Builder::new().name("device".into()).spawn(hold)?.thread().clone(),
            vitals,
            closed,
            started: now,
            watched: now,
            last_callback: now,
            frames: 0,
            silent_for: Duration::ZERO,
        })
    }

    /// Fails if the device has failed, stopped or run away.
    pub fn watch(&mut self, now: Time) -> Result<()> {
        let frames = self.vitals.frames.load(Relaxed);
        self.silent_for = match frames == self.frames {
            // Time in which the whole process stood still is not held against the device.
            true => self.silent_for + (now - self.watched).min(2 * WATCH_INTERVAL),
            false => Duration::ZERO,
        };
        if frames != self.frames {
            self.last_callback = now;
        }
        (self.frames, self.watched) = (frames, now);
        let cause = if let Some(error) = self.vitals.failure.get() {
            explain(error)
        } else if self.silent_for >= LONGEST_SILENCE {
            "it has stopped answering".into()
        } else if duration_of(frames, self.rate) > 2 * (now - self.started + LONGEST_SILENCE) {
            "it does not keep time".into()
        } else {
            return Ok(());
        };
        Err(Error::DeviceLost { device: self.label.clone(), cause })
    }

    pub fn deadline(&self) -> Time {
        self.watched + WATCH_INTERVAL
    }

    /// When the loop noticed it.
    pub fn last_callback(&self) -> Time {
        self.last_callback
    }

    pub fn is_running(&self) -> bool {
        self.frames > 0
    }

    /// Whether samples were lost or missing since the last call.
    pub fn take_glitch(&self) -> bool {
        self.vitals.glitched.swap(false, Relaxed)
    }

    /// Whether one of those glitches came from the callback's thread being late.
    pub fn take_xrun(&self) -> bool {
        self.vitals.xrun.swap(false, Relaxed)
    }

    /// Waits until the device is free again, which may be for ever.
    pub fn release(self) {
        self.begin_closing();
        let _closed = self.closed.recv();
    }

    fn begin_closing(&self) {
        self.vitals.closing.store(true, Relaxed);
        self.owner.unpark();
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.begin_closing();
        let _hung_or_closed = self.closed.recv_timeout(LONGEST_CLOSE);
    }
}
