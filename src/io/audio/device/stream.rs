//! One cpal stream, from its opening to its failure, on a thread that owns it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, Thread};
use std::time::Duration;

use cpal::ErrorKind;
use cpal::traits::StreamTrait;
use mio::Waker;
use rtrb::{Consumer, Producer, RingBuffer};

use super::host::{Device, Preference};
use super::select::Selection;
use crate::base::error::Result;
use crate::base::time::Time;
use crate::io::clock::Clock;
use crate::io::priority;

/// ALSA's PulseAudio plug-in gives I/O errors until the server has told it the latency, and cpal
/// retries at once. So an error of no known kind is followed by a sleep, and gets half a second to pass.
const ERROR_SLEEP: Duration = Duration::from_millis(1);
const MAX_ERRORS_IN_A_ROW: u64 = 500;
const MAX_CLOSING_TIME: Duration = Duration::from_millis(100);
/// Enough for a second of the shortest periods.
const MAX_UNREAD_CALLBACKS: usize = 1024;

/// What a data callback did.
#[derive(Clone, Copy)]
pub(super) struct Callback {
    pub at: Time,
    pub frames: usize,
}

/// What the callbacks, the stream's owner and the loop tell each other.
struct Shared {
    xrun: AtomicBool,
    device_changed: AtomicBool,
    errors_in_a_row: AtomicU64,
    failure: OnceLock<cpal::Error>,
    refused: OnceLock<priority::Refused>,
    closing: AtomicBool,
    waker: Arc<Waker>,
}

impl Shared {
    fn handle_error(&self, error: cpal::Error, owner: &Thread) {
        match error.kind() {
            ErrorKind::Xrun => self.xrun.store(true, Relaxed),
            ErrorKind::DeviceChanged => {
                self.device_changed.store(true, Relaxed);
                owner.unpark();
            }
            ErrorKind::BackendError
                if self.errors_in_a_row.fetch_add(1, Relaxed) < MAX_ERRORS_IN_A_ROW =>
            {
                thread::sleep(ERROR_SLEEP);
            }
            _ => {
                self.fail(error);
                owner.unpark();
            }
        }
    }

    /// Keeps only the first error, since a dead server repeats it until the stream is dropped.
    fn fail(&self, error: cpal::Error) {
        if self.failure.set(error).is_ok() {
            self.wake();
        }
    }

    fn wake(&self) {
        // If this fails, the supervisor's timer still wakes the loop.
        let _ = self.waker.wake();
    }
}

/// Reports data callbacks to the loop, without locking or allocating.
pub(super) struct Reporter {
    pub clock: Clock,
    callbacks: Producer<Callback>,
    shared: Arc<Shared>,
    owner: Thread,
    wants_priority: bool,
}

impl Reporter {
    pub fn has_room(&self) -> bool {
        !self.callbacks.is_full()
    }

    /// Ends a data callback. Waking the loop costs more than the callback, so `wake` only when there is work.
    pub fn report(&mut self, callback: Callback, wake: bool) {
        let _loop_is_stalled = self.callbacks.push(callback);
        self.shared.errors_in_a_row.store(0, Relaxed);
        if wake {
            self.shared.wake();
        }
        if std::mem::take(&mut self.wants_priority)
            && let Err(refused) = priority::raise_this_thread(priority::CALLBACK)
            && self.shared.refused.set(refused).is_ok()
        {
            self.owner.unpark();
        }
    }
}

pub(super) type ErrorCallback = Box<dyn FnMut(cpal::Error) + Send>;
/// Makes the cpal stream, and the loop's end `R` of the ring that its samples pass through.
pub(super) type Build<R> =
    fn(&Device, Reporter, ErrorCallback) -> Result<(cpal::Stream, R), cpal::Error>;

/// The loop's side of a stream that has opened.
pub(super) struct Opened<R> {
    pub ring: R,
    pub rate: u32,
    pub channels: usize,
    pub callbacks: Consumer<Callback>,
}

pub(super) struct DeviceStream<R> {
    shared: Arc<Shared>,
    owner: Thread,
    /// The owning thread sends once, and disconnects when it has released the device.
    from_owner: mpsc::Receiver<Opened<R>>,
}

impl<R: Send + 'static> DeviceStream<R> {
    /// Starts opening the stream on its own thread, without blocking.
    pub fn open(
        selection: Selection,
        preference: Preference,
        build: Build<R>,
        waker: &Arc<Waker>,
        clock: Clock,
    ) -> Result<Self> {
        let shared = Arc::new(Shared {
            xrun: AtomicBool::new(false),
            device_changed: AtomicBool::new(false),
            errors_in_a_row: AtomicU64::new(0),
            failure: OnceLock::new(),
            refused: OnceLock::new(),
            closing: AtomicBool::new(false),
            waker: waker.clone(),
        });
        let (to_loop, from_owner) = mpsc::channel();
        let owner = Owner { selection, preference, build, clock, shared: shared.clone(), to_loop };
        let work = move || owner.run().unwrap_or_else(|error| owner.shared.fail(error));
        let owner = thread::Builder::new().name("device".into()).spawn(work)?.thread().clone();
        Ok(Self { shared, owner, from_owner })
    }
}

impl<R> DeviceStream<R> {
    pub fn take_opened(&self) -> Option<Opened<R>> {
        self.from_owner.try_recv().ok()
    }

    pub fn failure(&self) -> Option<&cpal::Error> {
        self.shared.failure.get()
    }

    /// Whether the host has reported an xrun since the last call.
    pub fn take_xrun(&self) -> bool {
        self.shared.xrun.swap(false, Relaxed)
    }

    /// Returns whether the device is free by now.
    pub fn close(&self) -> bool {
        self.shared.closing.store(true, Relaxed);
        self.owner.unpark();
        matches!(self.from_owner.try_recv(), Err(mpsc::TryRecvError::Disconnected))
    }
}

impl<R> Drop for DeviceStream<R> {
    fn drop(&mut self) {
        self.close();
        let _hung_or_closed = self.from_owner.recv_timeout(MAX_CLOSING_TIME);
    }
}

/// Opens the stream, holds it and drops it. Each of these can block.
struct Owner<R> {
    selection: Selection,
    preference: Preference,
    build: Build<R>,
    clock: Clock,
    shared: Arc<Shared>,
    to_loop: mpsc::Sender<Opened<R>>,
}

impl<R> Owner<R> {
    fn run(&self) -> Result<(), cpal::Error> {
        let device = self.selection.device(self.preference)?;
        let (producer, callbacks) = RingBuffer::new(MAX_UNREAD_CALLBACKS);
        let reporter = Reporter {
            clock: self.clock,
            callbacks: producer,
            shared: self.shared.clone(),
            owner: thread::current(),
            wants_priority: device.may_be_real_time,
        };
        let shared = self.shared.clone();
        let owner = thread::current();
        let (stream, ring) = (self.build)(
            &device,
            reporter,
            Box::new(move |error| shared.handle_error(error, &owner)),
        )?;
        let channels = device.config.channels;
        let opened =
            Opened { ring, rate: device.config.sample_rate, channels: channels.into(), callbacks };
        let _loop_has_gone = self.to_loop.send(opened);
        stream.play()?;

        let mut has_asked = false;
        while !self.shared.closing.load(Relaxed) && self.shared.failure.get().is_none() {
            if let Some(refused) = self.shared.refused.get().filter(|_| !has_asked) {
                refused.ask_rtkit();
                has_asked = true;
            }
            // The server has moved the stream to the new default, and would average its channels to fit.
            if self.shared.device_changed.swap(false, Relaxed)
                && self
                    .selection
                    .device(self.preference)
                    .is_ok_and(|new| new.config.channels != channels)
            {
                return Err(ErrorKind::DeviceChanged.into());
            }
            thread::park();
        }
        Ok(())
    }
}
