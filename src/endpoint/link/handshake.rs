//! From the shared key to fresh keys for one call, by Noise's NNpsk0.
//!
//! The initiation shows that the caller knows the key, or has recorded somebody who does. The
//! response holds new SRTP keys, which only the true caller can read.

use snow::resolvers::{DefaultResolver, FallbackResolver, RingResolver};
use snow::{Builder, HandshakeState};

use super::session_keys::SessionKeys;
use crate::endpoint::key::{Key, random_bytes};
use crate::wire::secure::{HANDSHAKE_PAYLOAD, HANDSHAKE_SIZE};
use crate::wire::srtp::MASTER_SIZE;

const PROTOCOL: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
const PROLOGUE: &[u8] = b"conf 1";

pub(super) type Message = [u8; HANDSHAKE_SIZE];
/// The link's id, and then the SRTP master key and salt of the caller and of the callee.
type Secrets = [u8; HANDSHAKE_PAYLOAD];

fn builder(key: &Key) -> Option<Builder<'_>> {
    let resolver = FallbackResolver::new(Box::new(RingResolver), Box::new(DefaultResolver));
    Builder::with_resolver(PROTOCOL.parse().ok()?, Box::new(resolver))
        .prologue(PROLOGUE)
        .ok()?
        .psk(0, &key.0)
        .ok()
}

fn session_keys(state: HandshakeState, secrets: &Secrets) -> Option<SessionKeys> {
    let (&id, masters) = secrets.split_first_chunk()?;
    let (of_caller, of_callee) = masters.split_at(MASTER_SIZE);
    let (ours, theirs) =
        if state.is_initiator() { (of_caller, of_callee) } else { (of_callee, of_caller) };
    SessionKeys::new(
        u64::from_be_bytes(id),
        state.into_stateless_transport_mode().ok()?,
        ours,
        theirs,
    )
}

/// The caller's half of a handshake.
pub(super) struct Initiation {
    state: HandshakeState,
    pub message: Message,
}

impl Initiation {
    pub fn new(key: &Key) -> Option<Self> {
        Self::begin(builder(key)?)
    }

    #[cfg(test)]
    pub fn with_ephemeral_key(key: &Key, ephemeral: &[u8]) -> Option<Self> {
        Self::begin(builder(key)?.fixed_ephemeral_key_for_testing_only(ephemeral))
    }

    fn begin(builder: Builder<'_>) -> Option<Self> {
        let mut state = builder.build_initiator().ok()?;
        let mut message = [0; _];
        // It is as long as the response, so that a forged sender address draws no more bytes than it took.
        state.write_message(&Secrets::from([0; _]), &mut message).ok()?;
        Some(Self { state, message })
    }

    /// After a forged response, `initiation` still waits for the true one.
    pub fn finish(initiation: &mut Option<Self>, answer: &[u8]) -> Option<SessionKeys> {
        let answer = <&Message>::try_from(answer).ok()?;
        let mut secrets = [0; _];
        initiation.as_mut()?.state.read_message(answer, &mut secrets).ok()?;
        session_keys(initiation.take()?.state, &secrets)
    }
}

/// The callee's half, after an initiation that was made with the right key.
pub(super) struct Responder(HandshakeState);

impl Responder {
    /// This is cheap, since only the response needs the elliptic curve.
    pub fn check(key: &Key, initiation: &Message) -> Option<Self> {
        let mut state = builder(key)?.build_responder().ok()?;
        state.read_message(initiation, &mut Secrets::from([0; _])).ok().map(|_| Self(state))
    }

    pub fn answer(mut self) -> Option<(Message, SessionKeys)> {
        let secrets = random_bytes().ok()?;
        let mut message = [0; _];
        self.0.write_message(&secrets, &mut message).ok()?;
        Some((message, session_keys(self.0, &secrets)?))
    }
}
