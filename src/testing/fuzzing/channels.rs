//! Two sessions of the library, under a script of mishaps.

use std::time::{Duration, Instant, UNIX_EPOCH};

use super::script::Script;
use crate::base::route::Route;
use crate::testing::simulation::Datagram;
use crate::{Session, Settings};

const MAX_STEPS: usize = 200;

pub fn channels(input: &[u8]) {
    let mut script = Script(input);
    let mut now = Instant::now();
    let address = ([192, 0, 2, 1], 5004).into();
    let mut ends = ["a", "b"].map(|name| Session::new(name, name, now, UNIX_EPOCH));
    let mut channels = Vec::new();
    for _ in 0..2 {
        let mut settings = script.pick(&[Settings::to(address, 1), Settings::at(address, 1)]);
        settings.clock_rate = script.pick(&[8000, 1, 90_000, u32::MAX]);
        settings.late_share = script.pick(&[0.002, 0.0, 1.0]);
        settings.reliable = script.pick(&[false, true]);
        settings.bitrate = script.pick(&[64_000, 1]);
        channels.push(
            ends[0]
                .add_channel(now, Settings { remote: Some(address), ..settings.clone() })
                .unwrap(),
        );
        ends[1].add_channel(now, settings).unwrap();
    }
    ends[1].synchronise(channels[0], channels[1]);
    for _ in 0..MAX_STEPS.min(input.len()) {
        let kind = script.byte();
        let channel = script.pick(&channels);
        now += Duration::from_millis(script.pick(&[20, 0, 300, 30_000, 100_000_000]));
        let [this, other] =
            ends.get_disjoint_mut(if kind & 64 == 0 { [0, 1] } else { [1, 0] }).unwrap();
        this.send(channel, now, false, &[kind]).unwrap();
        this.handle_timeout(now);
        assert!(this.poll_timeout() > Some(now), "a loop would spin");
        while let Some(transmit) = this.poll_transmit() {
            let mut datagram = Datagram {
                from: address,
                to: Route::media(transmit.to),
                bytes: transmit.data.into(),
            };
            if kind & 8 != 0 {
                script.corrupt(kind, &mut datagram);
            }
            if kind & 48 != 48 {
                other.handle_datagram(now, transmit.channel, datagram.from, &datagram.bytes);
            }
        }
        while other.poll_event().is_some() {}
        assert!(other.skew(channels[0], channels[1], "a").is_none_or(f64::is_finite));
        assert!(other.participants(channel).len() <= 256);
    }
}
