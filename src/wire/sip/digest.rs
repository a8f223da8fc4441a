//! Answers to digest challenges, with MD5 or SHA-256 (RFC 3261 §22, RFC 8760).

use sipx_sip::auth::{self, Challenge};

use super::Message;

/// A server that calls each new nonce stale is given up after this many.
const MAX_IN_A_ROW: u8 = 5;

/// It has no `Debug` and no `Display`, so that the password cannot stray into a message.
#[derive(Clone)]
pub(crate) struct Credentials(auth::Credentials);

impl Credentials {
    pub fn new(user: String, password: String) -> Self {
        Self(auth::Credentials::new(user, password))
    }
}

struct Realm {
    challenge: Challenge,
    uses: u32,
    /// Whether an answer to it has been accepted since it came.
    has_worked: bool,
}

/// The challenges of one call or one registration.
#[derive(Default)]
pub(crate) struct Authenticator {
    realms: Vec<Realm>,
    in_a_row: u8,
}

impl Authenticator {
    /// Takes a final response. Returns whether it is a challenge that is worth another try.
    pub fn learn(&mut self, response: &Message) -> bool {
        let offered = |name, from_proxy| {
            let values = response.headers(name);
            auth::strongest(
                values
                    .iter()
                    .filter_map(|it| Challenge::parse(it.as_bytes(), from_proxy))
                    .collect(),
            )
        };
        let challenges = [offered("WWW-Authenticate", false), offered("Proxy-Authenticate", true)];
        if !matches!(response.status(), Some(401 | 407)) {
            self.realms.iter_mut().for_each(|realm| realm.has_worked = true);
            self.in_a_row = 0;
            return false;
        }
        let mut is_news = false;
        for challenge in challenges.into_iter().flatten() {
            let is_same = |realm: &mut Realm| {
                (&realm.challenge.realm, realm.challenge.from_proxy)
                    == (&challenge.realm, challenge.from_proxy)
            };
            let earlier = self.realms.extract_if(.., is_same).next();
            // A second challenge means a wrong password, unless only the nonce has grown old.
            is_news |= challenge.stale || earlier.is_none_or(|earlier| earlier.has_worked);
            self.realms.push(Realm { challenge, uses: 0, has_worked: false });
        }
        self.in_a_row += 1;
        let is_worth_it =
            is_news && self.in_a_row <= MAX_IN_A_ROW && self.realms.len() <= MAX_IN_A_ROW.into();
        if !is_worth_it {
            *self = Self::default();
        }
        is_worth_it
    }

    /// Adds an answer for each challenge. `nonce` is our own, and must be unpredictable.
    pub fn sign(&mut self, request: Message, credentials: &Credentials, nonce: &str) -> Message {
        let method = request.method();
        let uri = request.uri().map(|uri| uri.to_string()).unwrap_or_default();
        self.realms.iter_mut().fold(request, |request, realm| {
            realm.uses = realm.uses.wrapping_add(1);
            let name =
                if realm.challenge.from_proxy { "Proxy-Authorization" } else { "Authorization" };
            request.with(
                name,
                auth::respond(&realm.challenge, &credentials.0, &method, &uri, realm.uses, nonce),
            )
        })
    }
}
