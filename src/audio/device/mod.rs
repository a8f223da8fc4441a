//! Sound devices, through cpal.
//!
//! Any call into a sound server can hang, so all of them happen on threads that the loop never
//! waits long for.

mod find;
mod microphone;
mod speaker;
mod stream;

use std::fmt;
use std::time::Duration;

pub(crate) use find::list_devices;
pub(super) use microphone::Microphone;
pub(super) use speaker::Speaker;

/// Between callbacks. A microphone's sets how evenly packets leave.
const SHORT_PERIOD: Duration = Duration::from_millis(10);
/// A speaker holds two periods, and drops out if its thread is held up for longer than one.
const SAFE_PERIOD: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Input,
    Output,
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Input => "microphone",
            Self::Output => "speaker",
        })
    }
}

/// Runs `$body` with `$sample` as the Rust type of a cpal sample format.
macro_rules! with_sample_type {
    ($format:expr, $sample:ident => $body:expr) => {
        with_sample_type!($format, $sample => $body;
            I8 i8, I16 i16, I24 cpal::I24, I32 i32, I64 i64,
            U8 u8, U16 u16, U24 cpal::U24, U32 u32, U64 u64, F32 f32, F64 f64)
    };
    ($format:expr, $sample:ident => $body:expr; $($variant:ident $type:ty),*) => {
        match $format {
            $(cpal::SampleFormat::$variant => {
                type $sample = $type;
                $body
            })*
            _ => Err(cpal::ErrorKind::UnsupportedConfig.into()),
        }
    };
}
use with_sample_type;
