//! Programs that give and take samples, in calls and rooms with the binary.

use std::f64::consts::TAU;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use conf::{Call, CallError, CallEvent, CallHandler, CallOptions, Key, SampleRate};

use crate::conferences::Room;
use crate::support::*;

const RATE: u32 = 22_050;

/// Sends voice 1's tone, and keeps what it gets.
#[derive(Clone, Default)]
struct Program {
    sent: u32,
    heard: Arc<Mutex<Vec<f32>>>,
    events: Arc<Mutex<Vec<CallEvent>>>,
}

impl CallHandler for Program {
    fn capture(&mut self, samples: &mut [f32]) {
        samples.fill_with(|| {
            self.sent += 1;
            0.3 * (TAU * TONES[1] * f64::from(self.sent) / f64::from(RATE)).sin() as f32
        });
    }

    fn play(&mut self, samples: &[f32]) {
        self.heard.lock().unwrap().extend(samples);
    }

    fn event(&mut self, event: CallEvent) {
        self.events.lock().unwrap().push(event);
    }
}

impl Program {
    /// Returns once sound has gone both ways between it and voice 0.
    fn talk(folder: &Folder, call: Call) -> (Self, JoinHandle<Result<(), CallError>>) {
        let program = Self::default();
        let mut handler = program.clone();
        let running = thread::spawn(move || call.run(&mut handler));
        folder.hears(0, &[1]);
        wait_until("the program hears the tone", || {
            let heard = program.heard.lock().unwrap();
            heard
                .rchunks_exact(RATE as usize / 10)
                .next()
                .is_some_and(|last| level_at(last, TONES[0], RATE) > 0.2)
        });
        (program, running)
    }
}

fn options(key: Option<Key>) -> CallOptions {
    let mut options = CallOptions::default();
    options.name = "program".into();
    options.sample_rate = SampleRate::new(RATE).unwrap();
    options.key = key;
    options
}

/// No key, and then one: for a program, and as the binary's option.
fn with_and_without_a_key(test: impl Fn(Option<Key>, &str)) {
    let keys = Folder::new();
    keys.make_key("key");
    test(None, "");
    test(
        Some(Key::from_file(keys.path("key")).unwrap()),
        &format!("--key-file {}", keys.path("key").display()),
    );
}

#[test]
fn a_program_dials_and_hangs_up() {
    with_and_without_a_key(|key, option| {
        let folder = Folder::new();
        let port = free_port();
        let mut first = folder.first(port, &format!("{} {option}", voice(0)));
        let call = Call::dial(([127, 0, 0, 1], port).into(), options(key)).unwrap();
        let handle = call.handle();
        let (_, running) = Program::talk(&folder, call);
        handle.hang_up();
        running.join().unwrap().unwrap();
        assert!(first.ends_with(0).stdout().contains("Peer NAME: program"));
    });
}

#[test]
fn a_program_answers_until_the_caller_hangs_up() {
    with_and_without_a_key(|key, option| {
        let folder = Folder::new();
        let call = Call::answer(([127, 0, 0, 1], 0).into(), options(key)).unwrap();
        let port = call.local_address().unwrap().port();
        let mut second = folder.start(&format!(
            "conf second 127.0.0.1:{port} -p{} -yPCMU {} {option}",
            free_port(),
            voice(0)
        ));
        let (_, running) = Program::talk(&folder, call);
        second.interrupt();
        running.join().unwrap().unwrap();
    });
}

#[test]
fn a_program_joins_a_room_and_chats_and_a_wrong_key_is_refused() {
    with_and_without_a_key(|key, option| {
        let room = Room::new(option);
        let address = ([127, 0, 0, 1], room.port).into();
        let terminal = room.join(&format!("{} {option}", voice(0)));
        let call = Call::join(address, options(key.clone())).unwrap();
        let handle = call.handle();
        let (program, running) = Program::talk(&room.folder, call);
        handle.say("hello");
        terminal.says("<program> hello", 1);
        wait_until("the chat comes back", || {
            let is_ours = |event: &CallEvent| matches!(event, CallEvent::Chat { name, text, .. } if name == "program" && text == "hello");
            program.events.lock().unwrap().iter().any(is_ours)
        });
        handle.hang_up();
        running.join().unwrap().unwrap();
        room.server.says("program left", 1);

        let latecomer = Call::join(address, options(key)).unwrap();
        let handle = latecomer.handle();
        let program = Program::default();
        let mut handler = program.clone();
        let running = thread::spawn(move || latecomer.run(&mut handler));
        wait_until("the chat comes as earlier", || {
            let is_earlier = |event: &CallEvent| matches!(event, CallEvent::EarlierChat { name, text, .. } if name == "program" && text == "hello");
            program.events.lock().unwrap().iter().any(is_earlier)
        });
        handle.hang_up();
        running.join().unwrap().unwrap();

        let stranger = Call::join(address, options(Key::generate().ok())).unwrap();
        let refusal = stranger.run(&mut Program::default());
        assert!(
            matches!(&refusal, Err(CallError::Refused(why)) if why.contains("key")),
            "{refusal:?}"
        );
    });
}
