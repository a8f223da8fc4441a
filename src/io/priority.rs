//! Real-time priority for a thread. A call works without it.

use thread_priority::{RealtimeThreadSchedulePolicy, ThreadPriority, ThreadSchedulePolicy};

/// Below the sound servers' own threads, and within what rtkit grants.
pub(super) const CALLBACK: u8 = 10;
/// Below the callbacks, to which JACK gives 5.
pub(super) const LOOP: u8 = 4;

/// A thread to which the kernel has refused real-time priority.
pub(super) struct Refused {
    #[cfg(feature = "pipewire")]
    thread: Option<audio_thread_priority::RtPriorityThreadInfo>,
}

/// Asks the kernel, which agrees for root and within `ulimit -r`. It does not block.
pub(super) fn raise_this_thread(priority: u8) -> Result<(), Refused> {
    let policy = ThreadSchedulePolicy::Realtime(RealtimeThreadSchedulePolicy::RoundRobin);
    let priority = priority.try_into().map_or(ThreadPriority::Min, ThreadPriority::Crossplatform);
    thread_priority::set_thread_priority_and_policy(
        thread_priority::thread_native_id(),
        priority,
        policy,
    )
    .map_err(|_| Refused {
        #[cfg(feature = "pipewire")]
        thread: audio_thread_priority::get_current_thread_info().ok(),
    })
}

impl Refused {
    /// Asks rtkit, the desktop's service for this, over D-Bus. That can block, so a thread of its own does it.
    pub fn ask_rtkit(&self) {
        #[cfg(feature = "pipewire")]
        if let Some(thread) = self.thread {
            // A length of zero stands for the library's default limit on CPU time.
            let ask =
                move || drop(audio_thread_priority::promote_thread_to_real_time(thread, 0, 48000));
            drop(std::thread::Builder::new().name("rtkit".into()).spawn(ask));
        }
    }
}
