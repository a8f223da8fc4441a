//! `conf demo`: a real call between two event loops in this process, over a simulated bad link.

use std::f32::consts::TAU;
use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;
use std::{env, process, thread};

use super::Failure;
use super::report::close_files;
use crate::app::ui::Console;
use crate::base::error::{Error, Result};
use crate::base::route::Route;
use crate::base::trace::Mark;
use crate::endpoint::Role;
use crate::endpoint::call::Call;
use crate::endpoint::driver::{Absent, Driver, Io};
use crate::io::audio::{
    FileLayout, InputChoice, Latency, OutputChoice, Paced, ReadOptions, Signal,
};
use crate::io::defaults::{CONTRACT_DELAY, plain_config};
use crate::io::event_loop::{EventLoop, Sockets};
use crate::io::impair::Impairment;
use crate::io::net;
use crate::io::writer::{Existing, Urgency, Writers};
use crate::media::frames::Frames;
use crate::media::playout::Delay;
use crate::wire::payload::Format;

const LENGTH: Duration = Duration::from_secs(3);
const BUFFER: Duration = Duration::from_millis(48);
const BAD_LINK: Impairment = Impairment {
    loss: 0.04,
    burst: Some(1.6),
    duplicate: 0.01,
    delay: Duration::ZERO,
    jitter: Duration::from_millis(17),
    rate: None,
    seed: 2,
};
const ANY_PORT: net::SocketOptions = net::SocketOptions { port: 0, interface: None, ttl: 0 };

pub(super) fn run(output: Option<PathBuf>, console: &mut Console) -> Result<(), Failure> {
    let heard = output.map_or_else(new_temporary_file, Ok)?;
    let mut first_loop = EventLoop::new()?;
    let second_loop = EventLoop::new()?;
    let waker = first_loop.waker();
    let clock = first_loop.clock;
    let mut config = plain_config(Role::First, Delay::Fixed(BUFFER), clock.wall_clock, None, None);
    // The time limit ends first even if second fails without sending BYE.
    config.duration = Some(2 * LENGTH);
    let transport = net::bind_alone((Ipv4Addr::LOCALHOST, 0).into())?;
    let to = transport.local_address().expect("a pair of sockets has been bound");
    let mut input =
        InputChoice::Silence.open(None, ReadOptions::default(), Latency::Safe, waker, clock)?;
    let mut files = Writers::new(Existing::Replace, Urgency::RealTime);
    let mut output = OutputChoice::File(heard.clone()).open(
        FileLayout::Mono,
        &mut files,
        Latency::Safe,
        waker,
        clock,
    )?;

    console.say(
        "second plays a tune to first, over a link that loses, delays and duplicates packets.",
    );
    console.say("This is first's trace, as -c prints it:\n");
    for mark in Mark::ALL {
        console.say(format_args!("  {}  {}", mark.symbol(), mark.meaning()));
    }
    console.say("");
    console.start_trace();

    let end_first = first_loop.hang_up();
    let end_second = second_loop.hang_up();
    super::signals::hang_up(vec![end_first.clone(), end_second.clone()])?;
    let second = thread::Builder::new()
        .spawn(move || play_tune(second_loop, to).inspect_err(|_| end_first.request()))?;
    let network = &mut Sockets::new(transport, None);
    let mut io = Io { network, input: &mut *input, output: &mut *output, observer: console };
    let summary =
        first_loop.run(&mut Driver::default(), &mut Call::new(config, clock.now()), &mut io);
    end_second.request();
    second.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    console.summarise(&summary?);
    close_files(&files, console)?;
    console.say(format_args!("\nWhat first heard is in {}", heard.display()));
    Ok(())
}

/// Creates a file in the temporary folder. Other users can write there, so it must be a new file.
fn new_temporary_file() -> Result<PathBuf> {
    let stamp = crate::io::clock::Clock::start().wall_clock.as_secs();
    let path = env::temp_dir().join(format!("conf-demo-{stamp}-{}.wav", process::id()));
    File::create_new(&path).map_err(|cause| Error::Write { path: path.clone(), cause })?;
    Ok(path)
}

fn play_tune(mut event_loop: EventLoop, to: SocketAddr) -> Result<()> {
    let clock = event_loop.clock;
    let role = Role::Second { to: Route::media(to), format: Format::L8, frames: 128 };
    let mut config = plain_config(role, CONTRACT_DELAY, clock.wall_clock, None, None);
    config.duration = Some(LENGTH);
    let mut io = Io {
        network: &mut Sockets::new(net::dial(&ANY_PORT, to, &mut drop)?, Some(BAD_LINK)),
        input: &mut Paced::new(Tune { frame: 0 }),
        output: &mut Absent,
        observer: &mut Absent,
    };
    event_loop.run(&mut Driver::default(), &mut Call::new(config, clock.now()), &mut io).map(drop)
}

/// An arpeggio of plucked notes, four per second.
struct Tune {
    frame: u32,
}

impl Signal for Tune {
    fn fill(&mut self, block: &mut Frames) {
        const SEMITONES: [f32; 6] = [0.0, 4.0, 7.0, 12.0, 7.0, 4.0];
        let rate = block.spec.rate;
        block.fill_with(|| {
            let note = self.frame / (rate / 4);
            let into_note = self.frame % (rate / 4);
            let hertz = 440.0 * (SEMITONES[note as usize % SEMITONES.len()] / 12.0).exp2();
            let seconds = into_note as f32 / rate as f32;
            self.frame += 1;
            0.6 * (-10.0 * seconds).exp() * (TAU * hertz * seconds).sin()
        });
    }
}
