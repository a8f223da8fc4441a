//! The `conf` command.

mod args;
mod call;
mod demo;
mod files;
mod values;

use std::process::ExitCode;

use args::{Cli, Command};
use nix::sys::signal::{SigSet, Signal};

use crate::audio::{Direction, list_devices};
use crate::error::Error;
use crate::ui::{Console, printable};

/// Why a command did not succeed.
#[derive(Debug, thiserror::Error)]
enum Failure {
    /// A wrong command line that clap cannot see, since it takes two options to show.
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Run(#[from] Error),
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Run(error.into())
    }
}

/// Runs the `conf` command with this process's arguments.
pub fn main() -> ExitCode {
    let cli = Cli::read();
    // A file that outgrows `ulimit -f` should be an error like a full disk, not a death.
    let _ = SigSet::from(Signal::SIGXFSZ).thread_block();
    let mut console = match Console::take_over() {
        Ok(console) => console,
        Err(cause) => {
            eprintln!("error: {}", Error::from(cause));
            return ExitCode::FAILURE;
        }
    };
    let outcome = match cli.command {
        Command::First(first) => call::first(&first, &mut console),
        Command::Second(second) => call::second(&second, &mut console),
        Command::Demo { output } => demo::run(output, &mut console),
        Command::Devices => {
            show_devices(&mut console);
            Ok(())
        }
    };
    let Err(failure) = outcome else { return ExitCode::SUCCESS };
    console.fail(&failure);
    match failure {
        Failure::Usage(_) => ExitCode::from(2),
        Failure::Run(_) => ExitCode::FAILURE,
    }
}

fn show_devices(console: &mut Console) {
    for (direction, heading, instead) in [
        (Direction::Input, "Microphones, for --input:", "a file, tone or none"),
        (Direction::Output, "Speakers, for --output:", "a .wav file or none"),
    ] {
        console.say(heading);
        let devices = list_devices(direction);
        let width = devices.iter().map(|device| device.name.chars().count()).max().unwrap_or(0);
        for device in &devices {
            let line = format!("  {:width$}  {}", device.name, device.description);
            console.say(printable(line.as_bytes()));
        }
        if devices.is_empty() {
            console.say(format_args!("  (no {direction} found; use {instead})"));
        }
    }
}
