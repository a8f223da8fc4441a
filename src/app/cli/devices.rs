//! `conf devices`: lists the sound devices, or tests a microphone and a speaker.

use std::time::Duration;

use super::args::Devices;
use super::{Failure, files, signals};
use crate::app::ui::{Console, printable};
use crate::base::error::Result;
use crate::base::time::Time;
use crate::endpoint::sound_check::SoundCheck;
use crate::endpoint::{Controls, Event};
use crate::io::audio::{Direction, InputChoice, Latency, OutputChoice, list_devices};
use crate::io::event_loop::{EventLoop, Network, Observer, Parts, Switches, Throttle};
use crate::io::net::Transport;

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
    files::check_distinct(&[("--input", input.path())], &[("--output", output.path())])?;
    let event_loop = EventLoop::new()?;
    let waker = event_loop.waker();
    let clock = event_loop.clock;
    let input = input.open(options.microphone.input_channel, Latency::Safe, waker, clock)?;
    let output = output.open(Latency::Safe, waker, clock)?;
    let duration = options.duration.or((!console.is_terminal()).then_some(DEFAULT_DURATION));
    let call = Parts {
        endpoint: Box::new(SoundCheck::new(duration.map(|duration| clock.now() + duration))),
        network: Network::new(Transport::default(), None, None),
        input,
        output,
        input_gain: options.microphone.factor(),
        ends_with_input: false,
        throttle: Throttle::new(0),
        http_server: None,
    };
    signals::hang_up(vec![event_loop.hang_up()])?;
    console.say("The speaker beeps every 2 s. Speak into the microphone: your voice should reach -30 to -15 dB.");
    console.inform("Ctrl-C ends the test.");
    let interval = Duration::from_millis(if console.is_terminal() { 100 } else { 500 });
    event_loop.run(call, &mut Meter { console, interval, due: Time::ZERO, loudest: None })?;
    Ok(())
}

struct Meter<'a> {
    console: &'a mut Console,
    interval: Duration,
    due: Time,
    /// The highest level since the meter was last printed, in decibels below full scale.
    loudest: Option<u8>,
}

impl Observer for Meter<'_> {
    fn notice(&mut self, event: &Event) -> Result<()> {
        self.console.notice(event)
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
