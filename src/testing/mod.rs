//! For tests only: a virtual network, measures of sound, and the fuzz targets.

pub mod fuzzing;
pub(crate) mod measure;
pub(crate) mod simulation;
