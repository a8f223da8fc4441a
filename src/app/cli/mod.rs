//! The `conf` command.

mod args;
mod call;
mod calls;
mod conference;
mod control;
mod demo;
mod destination;
mod devices;

mod files;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod inspect;
mod keys;
mod manual;
mod options;
mod page;
#[cfg_attr(not(feature = "sip"), path = "no_phones.rs")]
mod phones;
mod report;
mod rooms;
mod run;
mod sdp_out;
mod signals;
mod types;
mod values;
mod words;

use std::io::Write;
use std::process::ExitCode;

use args::{Callee, Cli, Command};

use crate::app::ui::Console;
use crate::base::error::{Error, Unanswered};
use crate::endpoint::Key;
use crate::io::audio::OutputChoice;
use crate::io::writer::Urgency;

/// Why a command did not succeed.
#[derive(Debug, thiserror::Error)]
enum Failure {
    /// A mistake in the command line that clap cannot detect, such as two values that conflict.
    #[error("{0}")]
    Usage(String),
    /// The command ran and has a negative result, such as a capture that breaks a rule.
    #[error("{0}")]
    Verdict(String),
    /// A file was at fault, and the user has been told.
    #[error("a file could not be read or written")]
    Reported,
    #[error(transparent)]
    Run(#[from] Error),
}

impl Failure {
    /// Fails if there is an `option` that is only for SIP. `remedy` says how to use SIP here.
    fn without_sip(option: Option<&str>, remedy: &str) -> Result<(), Self> {
        option.map_or(Ok(()), |option| {
            Err(Self::Usage(format!("{option} is for telephones, and needs {remedy}")))
        })
    }

    /// Reports an invalid value with the same wording as clap.
    fn invalid(value: &str, flag: &str, allowed: &str) -> Self {
        Self::Usage(format!("invalid value '{value}' for '{flag}': {allowed}"))
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Run(error.into())
    }
}

impl Command {
    /// Whether its sound goes to standard output or a named pipe.
    fn pipes_sound(&self) -> bool {
        let output = match self {
            Self::First(first) => &first.call.output,
            Self::Second(second) => &second.call.output,
            Self::Serve(serve) => &serve.call.output,
            Self::Join(join) => &join.call.output,
            Self::Group(group) => &group.call.output,
            Self::Devices(devices) => &devices.output,
            _ => &None,
        };
        output.as_ref().and_then(OutputChoice::path).is_some_and(values::is_pipe)
    }
}

/// Runs the `conf` command with this process's arguments.
pub fn main() -> ExitCode {
    let cli = Cli::read();
    signals::prepare();
    let urgency = match cli.command {
        Command::Inspect(_) | Command::Devices(_) => Urgency::Patient,
        _ => Urgency::RealTime,
    };
    let mut console = match Console::take_over(urgency, cli.command.pipes_sound()) {
        Ok(console) => console,
        Err(cause) => {
            eprintln!("error: {}", Error::from(cause));
            return ExitCode::FAILURE;
        }
    };
    let outcome = match cli.command {
        Command::First(first) if first.sip.is_on() => phones::first(&first, &mut console),
        Command::First(first) => call::first(&first, &mut console),
        Command::Second(second) => match &second.address {
            Callee::Host(target) => call::second(&second, target.clone(), &mut console),
            Callee::Phone(uri) => phones::second(&second, uri, &mut console),
        },
        Command::Serve(serve) => conference::serve(&serve, &mut console),
        Command::Join(join) => conference::join(&join, &mut console),
        Command::Group(group) => conference::group(&group, &mut console),
        Command::Inspect(options) => inspect::run(&options, &mut console),
        Command::Demo { output } => demo::run(output, &mut console),
        Command::Control(options) => control::run(options, print),
        Command::Key => print_key(),
        Command::Completions { shell } => print(&manual::completions(shell)),
        Command::Man => manual::page().map_err(Failure::from).and_then(|page| print(&page)),
        Command::Devices(options) => devices::run(&options, &mut console),
    };
    let Err(failure) = outcome else { return ExitCode::SUCCESS };
    if !matches!(failure, Failure::Reported) {
        console.fail(&failure);
    }
    match failure {
        Failure::Usage(_) => ExitCode::from(2),
        Failure::Run(Error::Unanswered(Unanswered::Busy, _)) => ExitCode::from(3),
        Failure::Run(Error::Unanswered(Unanswered::NoAnswer, _)) => ExitCode::from(4),
        Failure::Verdict(_) | Failure::Reported | Failure::Run(_) => ExitCode::FAILURE,
    }
}

fn print_key() -> Result<(), Failure> {
    print((Key::generate()?.reveal() + "\n").as_bytes())
}

/// Writes directly to standard output, because the console ignores errors such as a full disk.
fn print(text: &[u8]) -> Result<(), Failure> {
    let mut out = std::io::stdout();
    let written = out.write_all(text).and_then(|()| out.flush());
    Ok(written.map_err(|cause| Error::Write { path: "standard output".into(), cause })?)
}
