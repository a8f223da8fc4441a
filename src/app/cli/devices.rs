//! `conf devices`: lists the sound devices, or tests a microphone and a speaker.

use std::time::Duration;

use super::args::Devices;
use super::options::check_output;
use super::report::close_files;
use super::{Failure, files, signals};
use crate::app::ui::{Console, printable};
use crate::base::time::Time;
use crate::endpoint::driver::{Driver, Io, Observer, Switches};
use crate::endpoint::sound_check::SoundCheck;
use crate::endpoint::{Controls, Event};
use crate::io::audio::{
    Direction, FileLayout, InputChoice, Latency, OutputChoice, ReadOptions, list_devices,
};
use crate::io::event_loop::{EventLoop, Sockets};
use crate::io::net::Transport;
use crate::io::writer::{Existing, Urgency, Writers};

/// How long a test lasts by default when there is no terminal on which to press Ctrl-C.
const DEFAULT_DURATION: Duration = Duration::from_secs(5);
/// The meter's length in characters, each of which stands for two decibels.
const METER: usize = 40;
/// The level that counts as silence, in decibels below full scale.
const SILENCE: u8 = 127;

pub(super) fn run(options: &Devices, console: &mut Console) -> Result<(), Failure> {
    if options.test { test(options, console) } else { list(console) }
}

fn list(console: &mut Console) -> Result<(), Failure> {
    for (direction, heading, instead) in [
        (Direction::Input, "Microphones, for --input:", "a file, tone or none"),
        (Direction::Output, "Speakers, for --output:", "a .wav file or none"),
    ] {
        let devices = list_devices(direction)?;
        console.say(heading);
        let width = devices.iter().map(|device| device.name.chars().count()).max().unwrap_or(0);
        for device in &devices {
            let mark = if device.is_default { " (default)" } else { "" };
            let line = format!("  {:width$}  {}{mark}", device.name, device.description);
            console.say(printable(line.as_bytes()));
        }
        if devices.is_empty() {
            console.say(format_args!("  (no {direction} found; use {instead})"));
        }
    }
    Ok(())
}

fn test(options: &Devices, console: &mut Console) -> Result<(), Failure> {
    let input = options.input.clone().unwrap_or(InputChoice::Device(None));
    let output = options.output.clone().unwrap_or(OutputChoice::Device(None));
    options.microphone.check(&input)?;
    check_output(&output, None)?;
    files::check_distinct(&[("--input", input.path())], &[("--output", output.path())])?;
    let mut event_loop = EventLoop::new()?;
    let waker = event_loop.waker();
    let clock = event_loop.clock;
    let mut input = input.open(
        options.microphone.input_channel,
        ReadOptions::default(),
        Latency::Safe,
        waker,
        clock,
    )?;
    let mut writers = Writers::new(Existing::Replace, Urgency::RealTime);
    let mut output = output.open(FileLayout::Mono, &mut writers, Latency::Safe, waker, clock)?;
    let duration = options.duration.or((!console.is_terminal()).then_some(DEFAULT_DURATION));
    let mut check = SoundCheck::new(duration.map(|duration| clock.now() + duration));
    let mut driver = Driver::default();
    driver.input_gain = options.microphone.factor();
    signals::hang_up(vec![event_loop.hang_up()])?;
    console.say("The speaker beeps every 2 s. Speak into the microphone: your voice should reach -30 to -15 dB.");
    console.inform("Ctrl-C ends the test.");
    let interval = Duration::from_millis(if console.is_terminal() { 100 } else { 500 });
    let mut io = Io {
        network: &mut Sockets::new(Transport::default(), None),
        input: &mut *input,
        output: &mut *output,
        observer: &mut Meter { console, interval, due: Time::ZERO, loudest: None },
    };
    let outcome = event_loop.run(&mut driver, &mut check, &mut io);
    let closed = close_files(&writers, console);
    outcome?;
    closed
}

struct Meter<'a> {
    console: &'a mut Console,
    interval: Duration,
    due: Time,
    /// The highest level since the meter was last printed, in decibels below full scale.
    loudest: Option<u8>,
}

impl Observer for Meter<'_> {
    fn notice(&mut self, event: &Event) {
        self.console.notice(event);
    }

    fn warn(&mut self, warning: String) {
        self.console.warn(warning);
    }

    fn update(&mut self, now: Time, _: &mut dyn Controls, switches: &mut Switches) -> Option<Time> {
        self.loudest = self.loudest.into_iter().chain(switches.level.take()).min();
        if now >= self.due {
            self.due = now + self.interval;
            if let Some(level) = self.loudest.take() {
                let bar = "█".repeat(METER.saturating_sub(usize::from(level) / 2));
                let figure = if level >= SILENCE {
                    "silence".into()
                } else {
                    format!("{} dB", -i16::from(level))
                };
                self.console.update(format_args!("Microphone {bar:·<METER$} {figure:>7}"));
            }
        }
        Some(self.due)
    }
}
