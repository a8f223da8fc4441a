//! For tests only: a virtual network, measures of sound, and the fuzz targets.

#[allow(missing_docs, reason = "only `fuzz/` calls these")]
pub mod fuzzing;
pub(crate) mod measure;
#[cfg(test)]
pub(crate) mod released;
pub(crate) mod simulation;
