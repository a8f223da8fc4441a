//! What the fuzz targets in `fuzz/` run. The tests run the same on `tests/seeds`, and on seeded
//! mutations of those. Each function must return, whatever its input.

mod channels;
mod script;
#[cfg(feature = "sip")]
pub(crate) mod sip;

use std::path::PathBuf;

pub use channels::channels;
pub use script::{codecs, private, room, session};
#[cfg(feature = "sip")]
pub use sip::sip;

pub use crate::app::cli::fuzzing::{captures, options};
use crate::endpoint::Key;
use crate::io::audio::{FileSignal, Signal};
use crate::media::frames::Frames;
use crate::wire::rtcp::{self, Compound};
use crate::wire::rtp::Packet;

pub fn rtp(input: &[u8]) {
    let Ok(packet) = Packet::parse(input) else { return };
    let mut mixed = Vec::new();
    let mut levelled = Vec::new();
    packet.header.write_mixed(packet.sources(), &mut mixed);
    packet.header.write_with_level(packet.audio_level().unwrap_or(0), &mut levelled);
    let [mixed, levelled] = [&mixed, &levelled].map(|written| Packet::parse(written).unwrap());
    assert!(mixed.header == packet.header && mixed.sources().eq(packet.sources()));
    assert_eq!(levelled.audio_level(), packet.audio_level().or(Some(0)));
    assert!(packet.payload.len() + 12 + 4 * packet.sources().count() <= input.len());
}

pub fn rtcp(input: &[u8]) {
    let Ok(compound) = Compound::parse(input) else { return };
    let min_size = |packet| match packet {
        rtcp::Packet::Report(report) => 8 + 24 * report.blocks().count(),
        rtcp::Packet::Description(description) => {
            description.items().map(|(.., text)| 2 + text.len()).sum()
        }
        rtcp::Packet::Bye(bye) => 4 * bye.sources().count(),
        rtcp::Packet::Other(_) => 4,
    };
    assert!(compound.packets().map(min_size).sum::<usize>() <= input.len());
    let media = compound.sender().unwrap_or_default();
    assert!(compound.nacks(media).count() + compound.arrivals(media).count() <= 5 * input.len());
    assert!(compound.sender().is_none_or(|sender| compound.is_from(sender)));
}

/// However the bytes are cut, the packets are the same, and framing them gives the bytes back.
pub fn framing(input: &[u8]) {
    let Some((&cut, bytes)) = input.split_first() else { return };
    let [whole, pieces] = [usize::MAX, usize::from(cut) + 1].map(|size| {
        let mut reader = crate::wire::framing::Reader::default();
        let mut framed = Vec::new();
        bytes.chunks(size).for_each(|piece| {
            reader.read(piece, |packet| crate::wire::framing::write(packet, &mut framed))
        });
        framed
    });
    assert!(whole == pieces && bytes.starts_with(&whole));
}

/// A capture's frames, through tunnels and TCP, with no file and so faster than [`captures`].
pub fn frames(input: &[u8]) {
    let _ = crate::io::capture::read(input, |record| {
        assert!(record.data.len() <= record.size.max(input.len()));
    });
}

/// Audio files, SDP files and key files.
pub fn files(input: &[u8]) {
    let _ = crate::wire::sdp::read(input);
    if let Ok(key) = Key::read(input) {
        assert!(Key::parse(&key.reveal()).is_some());
    }
    let Ok(mut file) = FileSignal::open(&Scratch::holding(input).0, Default::default()) else {
        return;
    };
    let mut block = Frames::mono(8000, vec![0.0; 160]);
    for _ in 0..20 {
        file.fill(&mut block);
        assert!(block.samples.iter().all(|sample| sample.is_finite()));
    }
}

/// A file that goes when this does.
pub(crate) struct Scratch(pub PathBuf);

impl Scratch {
    pub(crate) fn holding(bytes: &[u8]) -> Self {
        let path = std::env::temp_dir().join(format!(
            "conf-fuzz-{:x}",
            u64::from_le_bytes(crate::endpoint::random_bytes().unwrap())
        ));
        std::fs::write(&path, bytes).unwrap();
        Self(path)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    fn mutate(bytes: &mut Vec<u8>, random: &mut fastrand::Rng) {
        let at = random.usize(..=bytes.len());
        let end = (at + random.usize(..8)).min(bytes.len());
        match random.u8(..4) {
            0 => drop(bytes.drain(at..end)),
            1 => drop(bytes.splice(at..at, (0..random.u8(..20)).map(|_| random.u8(..)))),
            2 => bytes[at..end].fill(random.choice([0, 0x7f, 0xff, b'9']).unwrap()),
            _ => bytes[at..end].iter_mut().take(1).for_each(|byte| *byte ^= 1 << random.u8(..8)),
        }
    }

    /// `CONF_MUTATIONS=100` tries a hundred times as many.
    fn run_on_seeds(name: &str, target: fn(&[u8]), mutations: usize) {
        let folder =
            fs::read_dir(format!("{}/tests/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        let mut seeds =
            Vec::from_iter(folder.map(|entry| fs::read(entry.unwrap().path()).unwrap()));
        seeds.sort();
        seeds.iter().for_each(|seed| target(seed));
        let mut random = fastrand::Rng::with_seed(1);
        let factor = std::env::var("CONF_MUTATIONS").map_or(1, |factor| factor.parse().unwrap());
        for _ in 0..mutations * factor {
            let mut input = random.choice(&seeds).expect("there are seeds").clone();
            (0..random.u8(1..5)).for_each(|_| mutate(&mut input, &mut random));
            assert!(std::panic::catch_unwind(|| target(&input)).is_ok(), "on {input:?}");
        }
    }

    macro_rules! targets {
        ($($name:ident: $mutations:literal),*) => {$(
            #[test]
            fn $name() {
                run_on_seeds(stringify!($name), super::$name, $mutations);
            }
        )*};
    }

    targets!(rtp: 20_000, rtcp: 20_000, framing: 5000, frames: 20_000, files: 1000, options: 1000, captures: 200, session: 2000, room: 2000, codecs: 100, private: 50, channels: 2000);
    #[cfg(feature = "sip")]
    targets!(sip: 3000);
}
