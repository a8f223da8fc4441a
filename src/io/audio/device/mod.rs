//! Sound devices, through cpal.
//!
//! Any call into a sound server can hang, so all of them happen on threads that the loop never
//! waits long for.

mod alsa;
mod backend;
mod capture;
mod host;
#[cfg(feature = "jack")]
mod jack;
mod microphone;
#[cfg(feature = "pipewire")]
mod pipewire;
mod pulse;
mod select;
mod speaker;
mod stream;
mod supervisor;
mod xrun;

use std::fmt;
use std::time::Duration;

use cpal::traits::DeviceTrait;
pub(super) use microphone::Microphone;
pub(crate) use select::list_devices;
pub(super) use speaker::Speaker;

/// The time between callbacks that conf asks for. A microphone's sets how evenly packets leave.
const SHORT_PERIOD: Duration = Duration::from_millis(10);
/// A speaker drops out if its thread is held up for longer than a period.
const SAFE_PERIOD: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Direction {
    Input,
    Output,
}

impl Direction {
    fn is_supported_by(self, device: &cpal::Device) -> bool {
        match self {
            Self::Input => device.supports_input(),
            Self::Output => device.supports_output(),
        }
    }

    fn default_config(
        self,
        device: &cpal::Device,
    ) -> Result<cpal::SupportedStreamConfig, cpal::Error> {
        match self {
            Self::Input => device.default_input_config(),
            Self::Output => device.default_output_config(),
        }
    }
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
