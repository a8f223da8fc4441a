//! A lecture on two channels: speech, and captions that take 150 ms to write. The student's end
//! holds the speech back, so that each word is heard as it is shown.
//!
//!     cargo run --example two_channels

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use conf::{Event, Runner, Settings};

const TEACHER: &str = "teacher@localhost";
const FRAME: Duration = Duration::from_millis(20);
const WRITING: Duration = Duration::from_millis(150);
const WORDS: [&str; 6] = ["each", "word", "comes", "with", "its", "sound"];

fn main() -> io::Result<()> {
    let (mut student, here) = (Runner::new("student@localhost", "Student")?, ([127, 0, 0, 1], 0));
    let speech = student.add_channel(Settings::at(here.into(), 8000))?;
    let captions = student.add_channel(Settings::at(here.into(), 1000))?;
    student.synchronise(speech, captions);
    let addresses =
        [speech, captions].map(|channel| student.local_address(channel).expect("it is open"));
    let teacher = std::thread::spawn(move || teach(addresses));

    let (mut best, patience) = (f64::INFINITY, Instant::now() + Duration::from_secs(60));
    while let Some((channel, event)) = student.next_event(patience)? {
        match event {
            Event::Payload(caption) if channel == captions && caption.marker => {
                let (word, session) = (String::from_utf8_lossy(&caption.data), student.session());
                let Some(skew) = session.skew(captions, speech, TEACHER) else { continue };
                let buffer = session.participants(speech)[0].buffer;
                println!(
                    "{word:6} skew {:4.0} ms; the speech alone needs {buffer:.0?}",
                    1e3 * skew
                );
                best = best.min(skew.abs());
            }
            Event::Left(_) => break,
            _ => {}
        }
    }
    assert!(best < FRAME.as_secs_f64(), "the channels never came in step");
    teacher.join().expect("the teacher does not panic")
}

fn teach([for_speech, for_captions]: [SocketAddr; 2]) -> io::Result<()> {
    let mut runner = Runner::new(TEACHER, "Teacher")?;
    let speech = runner.add_channel(Settings::to(for_speech, 8000))?;
    let captions = runner.add_channel(Settings::to(for_captions, 1000))?;
    let start = Instant::now();
    for frame in 0..200 {
        let now = start + frame * FRAME;
        while runner.next_event(now)?.is_some() {}
        runner.send(speech, now, false, &[128; 160])?;
        // A caption tells when its word was spoken. The marker is on a new word.
        let word = WORDS[frame as usize / 15 % WORDS.len()];
        runner.send(captions, now - WRITING, frame % 15 == 0, word.as_bytes())?;
    }
    println!("The student's reports advise: {:?}", runner.session().advice(speech));
    Ok(())
}
