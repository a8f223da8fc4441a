//! A sender of a tone and its receiver, each in a ready event loop, over loopback.
//!
//!     cargo run --example tone

use std::f32::consts::TAU;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use conf::{Event, Runner, Settings};

const RATE: u32 = 8000;
const BLOCK: u32 = 160;
const BLOCKS: u32 = 50;

fn main() -> io::Result<()> {
    let mut receiver = Runner::new("receiver@localhost", "Receiver")?;
    let channel = receiver.add_channel(Settings::at(([127, 0, 0, 1], 0).into(), RATE))?;
    let address = receiver.local_address(channel).expect("the channel is open");
    let sender = std::thread::spawn(move || send_tone(address));

    let (mut sound, patience) = (Vec::new(), Instant::now() + Duration::from_secs(60));
    while let Some((_, event)) = receiver.next_event(patience)? {
        match event {
            Event::Payload(block) => sound.extend(block.data),
            Event::Left(sender) => {
                println!(
                    "{:?} sent {} packets, with {:.1?} of jitter",
                    sender.name.unwrap_or_default(),
                    sender.received,
                    sender.jitter
                );
                break;
            }
            _ => {}
        }
    }
    let periods = sound.windows(2).filter(|pair| pair[0] < 128 && pair[1] >= 128).count();
    let hertz = periods as f32 * RATE as f32 / sound.len() as f32;
    println!("Heard {} samples of {hertz:.0} Hz", sound.len());
    assert!((hertz - 440.0).abs() < 10.0, "that is not the tone");
    sender.join().expect("the sender does not panic")
}

/// A second of 440 Hz, in unsigned bytes. Dropping the runner says goodbye.
fn send_tone(to: SocketAddr) -> io::Result<()> {
    let mut runner = Runner::new("sender@localhost", "Sender")?;
    let channel = runner.add_channel(Settings::to(to, RATE))?;
    let sample = |n: u32| (128.0 + 100.0 * (TAU * 440.0 * n as f32 / RATE as f32).sin()) as u8;
    let start = Instant::now();
    for first in (0..BLOCKS).map(|block| block * BLOCK) {
        let sampled = start + Duration::from_secs(first.into()) / RATE;
        while runner.next_event(sampled)?.is_some() {}
        runner.send(
            channel,
            sampled,
            first == 0,
            &Vec::from_iter((first..first + BLOCK).map(sample)),
        )?;
    }
    Ok(())
}
