//! For tests only: a virtual network, measures of sound, and the fuzz targets.

#[cfg(test)]
pub(crate) mod ffmpeg;
#[allow(missing_docs, reason = "only `fuzz/` calls these")]
pub mod fuzzing;
pub(crate) mod measure;
#[cfg(test)]
pub(crate) mod released;
pub(crate) mod simulation;

/// For what a thread does. Only a failing test waits for long.
#[cfg(test)]
#[track_caller]
pub(crate) fn wait_until(mut condition: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !condition() {
        assert!(start.elapsed().as_secs() < 60, "gave up waiting");
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
}
