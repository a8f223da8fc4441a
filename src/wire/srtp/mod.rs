//! SRTP and SRTCP (RFC 3711, RFC 6188, RFC 7714). Packets are changed in place.

mod cipher;
mod counter_mode;
mod key;
mod replay;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use super::rtp::{HEADER_SIZE, Sequence, is_rtcp};
use cipher::{Cipher, Layout};
pub(crate) use key::{MasterKey, Suite};
pub(crate) use replay::ReplayWindow;

const PRIVATE_SUITE: Suite = Suite::Aes128Gcm;
/// A private call's master key, and then its salt.
pub(crate) const MASTER_SIZE: usize = PRIVATE_SUITE.master_size();
pub(crate) const TAG_SIZE: usize = PRIVATE_SUITE.tag_size();
/// The start of an RTCP packet, up to its SSRC, stays readable.
const RTCP_HEADER_SIZE: usize = 8;
/// The top bit of SRTCP's index says that the packet is encrypted.
const ENCRYPTED: u32 = 1 << 31;
/// The rollover counters that are tried on a capture: nearly four days of 20 ms packets.
const MAX_ROLLOVERS: u64 = 256;

/// RTP or RTCP: its session keys, and the indices that each SSRC has used under them.
struct Flow {
    cipher: Cipher,
    windows: HashMap<[u8; 4], ReplayWindow>,
}

impl Flow {
    fn new(cipher: Cipher) -> Self {
        Self { cipher, windows: HashMap::new() }
    }

    fn newest(&self, ssrc: [u8; 4]) -> Option<u64> {
        self.windows.get(&ssrc).map(|window| window.newest)
    }

    fn admit(&mut self, ssrc: [u8; 4], index: u64) -> Option<()> {
        self.windows.entry(ssrc).or_default().admit(index).then_some(())
    }

    /// A replay is refused before it is decrypted, and only an authentic index is remembered.
    fn open_once(&mut self, packet: &mut Vec<u8>, layout: Layout) -> Option<()> {
        let Some(window) = self.windows.get_mut(&layout.ssrc) else {
            self.cipher.open(packet, layout)?;
            return self.admit(layout.ssrc, layout.index);
        };
        window.is_new(layout.index).then(|| self.cipher.open(packet, layout))??;
        window.admit(layout.index).then_some(())
    }
}

/// What a context is for, which decides what it accepts.
enum Purpose {
    /// Takes nothing that came in the clear.
    PrivateCall,
    /// Also takes RTCP that is only authenticated.
    ForeignCall,
    /// Also takes duplicates and old packets, and searches for the rollover counter.
    Capture(Trials),
}

/// Tries a packet in several ways, and leaves it unchanged if all fail.
#[derive(Default)]
struct Trials {
    copy: Vec<u8>,
    /// RTP packets that have not opened since a search last succeeded.
    failures: u64,
}

impl Trials {
    fn open(&mut self, cipher: &mut Cipher, packet: &mut Vec<u8>, layout: Layout) -> Option<()> {
        self.copy.clone_from(packet);
        cipher.open(&mut self.copy, layout).map(|()| packet.clone_from(&self.copy))
    }

    /// Returns the index with which the packet opened.
    fn open_rtp(
        &mut self,
        cipher: &mut Cipher,
        packet: &mut Vec<u8>,
        guess: Layout,
    ) -> Option<u64> {
        if self.open(cipher, packet, guess).is_some() {
            return Some(guess.index);
        }
        // Searches grow rarer, so that a wrong key costs about two trials for each packet.
        self.failures += 1;
        if !self.failures.is_power_of_two() && !self.failures.is_multiple_of(MAX_ROLLOVERS) {
            return None;
        }
        let sequence = u64::from(guess.index as u16);
        let index = (0..MAX_ROLLOVERS)
            .map(|rollovers| rollovers << u16::BITS | sequence)
            .find(|&index| self.open(cipher, packet, Layout { index, ..guess }).is_some())?;
        self.failures = 0;
        Some(index)
    }
}

/// One direction of a link.
pub(crate) struct Context {
    rtp: Flow,
    rtcp: Flow,
    suite: Suite,
    encrypts_rtcp: bool,
    purpose: Purpose,
}

impl Context {
    /// For a private call.
    pub fn new(master: &[u8; MASTER_SIZE]) -> Option<Self> {
        Self::derive(&MasterKey::new(PRIVATE_SUITE, master)?, Purpose::PrivateCall)
    }

    /// For a call whose key came in SDP.
    pub fn with_key(master: &MasterKey) -> Option<Self> {
        Self::derive(master, Purpose::ForeignCall)
    }

    /// For reading a capture, which may hold a packet twice and may begin late in the call. A
    /// packet that does not open is left unchanged.
    pub fn for_capture(master: &MasterKey) -> Option<Self> {
        Self::derive(master, Purpose::Capture(Trials::default()))
    }

    fn derive(master: &MasterKey, purpose: Purpose) -> Option<Self> {
        Some(Self {
            rtp: Flow::new(Cipher::derive(master, 0)?),
            rtcp: Flow::new(Cipher::derive(master, 3)?),
            suite: master.suite(),
            encrypts_rtcp: master.encrypts_rtcp,
            purpose,
        })
    }

    /// `None` if the packet is malformed, or if its number has been used. Two packets with one
    /// number would share a nonce, and give the keys away (RFC 7714 §8.4).
    pub fn protect(&mut self, packet: &mut Vec<u8>) -> Option<()> {
        let (layout, flow) = match is_rtcp(packet) {
            true => (self.next_rtcp(packet)?, &mut self.rtcp),
            false => (self.locate_rtp(packet)?, &mut self.rtp),
        };
        if flow.newest(layout.ssrc).is_some_and(|newest| layout.index <= newest) {
            return None;
        }
        flow.admit(layout.ssrc, layout.index)?;
        flow.cipher.seal(packet, layout)
    }

    /// `None` unless the packet is authentic and new. GCM has then made its bytes useless, and
    /// the other suites have left them alone.
    pub fn unprotect(&mut self, packet: &mut Vec<u8>) -> Option<()> {
        if !is_rtcp(packet) {
            return self.unprotect_rtp(packet, 0);
        }
        let tag_size = self.suite.rtcp_tag_size();
        let short_tag_size = self.suite.tag_size();
        // ffmpeg gives RTCP the short tag too, against RFC 4568 §6.2.
        let may_be_short = short_tag_size < tag_size && matches!(self.purpose, Purpose::Capture(_));
        self.unprotect_rtcp(packet, tag_size)
            .or_else(|| may_be_short.then(|| self.unprotect_rtcp(packet, short_tag_size))?)
    }

    /// The same for RTP whose sequence number has wrapped `missed_wraps` times more than was seen.
    pub fn unprotect_rtp(&mut self, packet: &mut Vec<u8>, missed_wraps: u64) -> Option<()> {
        let mut layout = self.locate_rtp(packet)?;
        layout.index += missed_wraps << u16::BITS;
        let Purpose::Capture(trials) = &mut self.purpose else {
            return self.rtp.open_once(packet, layout);
        };
        let index = trials.open_rtp(&mut self.rtp.cipher, packet, layout)?;
        self.rtp.windows.entry(layout.ssrc).or_default().newest = index;
        Some(())
    }

    fn unprotect_rtcp(&mut self, packet: &mut Vec<u8>, tag_size: usize) -> Option<()> {
        let (size, trailer) = self.rtcp.cipher.find_trailer(packet, tag_size)?;
        let trailer = u32::from_be_bytes(trailer);
        let layout = rtcp_layout(&packet[..size], trailer, tag_size)?;
        match &mut self.purpose {
            Purpose::PrivateCall if trailer & ENCRYPTED == 0 => None,
            Purpose::PrivateCall | Purpose::ForeignCall => self.rtcp.open_once(packet, layout),
            Purpose::Capture(trials) => trials.open(&mut self.rtcp.cipher, packet, layout),
        }
    }

    fn next_rtcp(&self, packet: &[u8]) -> Option<Layout> {
        let index = self.rtcp.newest(*packet.get(4..)?.first_chunk()?).unwrap_or(0) + 1;
        let index = u32::try_from(index).ok().filter(|&index| index < ENCRYPTED)?;
        let trailer = if self.encrypts_rtcp { index | ENCRYPTED } else { index };
        rtcp_layout(packet, trailer, self.suite.rtcp_tag_size())
    }

    /// An RTP packet's index is its sequence number with the count of its wraps (RFC 3711 §3.3.1).
    fn locate_rtp(&self, packet: &[u8]) -> Option<Layout> {
        let word_at = |at: usize| packet.get(at..)?.first_chunk().copied().map(u16::from_be_bytes);
        let ssrc = *packet.get(8..)?.first_chunk()?;
        let mut size = HEADER_SIZE + 4 * usize::from(packet[0] & 0x0f);
        if packet[0] & 0x10 != 0 {
            size += 4 + 4 * usize::from(word_at(size + 2)?);
        }
        let sequence = Sequence(word_at(2)?);
        let nearest =
            |newest: u64| newest.checked_add_signed(sequence.since(Sequence(newest as u16)));
        let index = self.rtp.newest(ssrc).and_then(nearest).unwrap_or(sequence.0.into());
        let tag_size = self.suite.tag_size();
        (size <= packet.len()).then_some(Layout {
            ssrc,
            index,
            clear_size: size,
            trailer: None,
            tag_size,
        })
    }
}

/// `packet` is without what SRTCP adds.
fn rtcp_layout(packet: &[u8], trailer: u32, tag_size: usize) -> Option<Layout> {
    Some(Layout {
        ssrc: *packet.get(4..)?.first_chunk()?,
        index: (trailer & !ENCRYPTED).into(),
        clear_size: if trailer & ENCRYPTED == 0 { packet.len() } else { RTCP_HEADER_SIZE },
        trailer: Some(trailer.to_be_bytes()),
        tag_size,
    })
}
