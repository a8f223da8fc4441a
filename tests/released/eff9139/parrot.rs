//! Joins a room, and repeats what it hears two seconds later, until somebody types "bye".
//!
//!     cargo run --example parrot -- 127.0.0.1:5004 [KEY_FILE]

use std::collections::VecDeque;

use conf::{Call, CallEvent, CallHandle, CallHandler, CallOptions, Key};

struct Parrot {
    heard: VecDeque<f32>,
    call: CallHandle,
}

impl CallHandler for Parrot {
    fn play(&mut self, samples: &[f32]) {
        self.heard.extend(samples);
    }

    fn capture(&mut self, samples: &mut [f32]) {
        samples.fill_with(|| self.heard.pop_front().unwrap_or(0.0));
    }

    fn event(&mut self, event: CallEvent) {
        if matches!(event, CallEvent::Chat { text, .. } if text == "bye") {
            self.call.hang_up();
        }
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let server = std::env::args().nth(1).ok_or("which room? Give ADDRESS:PORT")?.parse()?;
    let mut options = CallOptions::default();
    options.name = "parrot".into();
    options.key = std::env::args().nth(2).map(Key::from_file).transpose()?;
    let heard = vec![0.0; 2 * options.sample_rate.hertz() as usize].into();
    let call = Call::join(server, options)?;
    let mut parrot = Parrot { heard, call: call.handle() };
    Ok(call.run(&mut parrot)?)
}
