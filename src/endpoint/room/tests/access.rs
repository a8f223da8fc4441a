//! Invitations, roles, locks and bans, what outlasts a restart, and rooms on other threads.

use std::sync::Arc;

use super::*;
use crate::endpoint::room::protocol::is_control;
use crate::endpoint::{CommandError, Invitation, Key, MemberRole};
use crate::io::impair::{Emulator, Impairment};
use crate::media::mix::Fader;

/// A server with the room red, which commands may give more.
pub(super) struct Club {
    pub world: World,
    pub server: usize,
    /// Whether guests get the status, as they do for the live view.
    pub watches: bool,
    key: Option<Key>,
    guests: usize,
}

impl Club {
    pub fn new() -> Self {
        Self::with(None, Vec::new())
    }

    fn with(key: Option<Key>, shards: Vec<Arc<Shard>>) -> Self {
        let mut club = Self { world: World::default(), server: 0, watches: false, key, guests: 0 };
        club.start(Directory::default(), shards, 1);
        club
    }

    fn start(&mut self, state: Directory, shards: Vec<Arc<Shard>>, secret: u128) {
        let service = Service { state: Some(state), is_controlled: true, shards };
        let rooms = vec![RoomConfig { name: Some("red".into()), secret, ..settings() }];
        let kind = Kind::Host { rooms, operator_rate: None, service };
        let setup =
            Setup { kind, config: config("op", SERVER, Format::OPUS), key: self.key.clone() };
        self.server = self.world.add(SERVER.parse().unwrap(), Stack::new(&setup, self.world.now));
    }

    /// Returns what was stored.
    pub fn restart(&mut self) -> String {
        let stored = self.world[self.server].endpoint.take_changed_state().unwrap();
        self.world.kill(self.server);
        self.start(Directory::parse(&stored).unwrap(), Vec::new(), 2);
        self.world.run(5.0);
        stored
    }

    pub fn try_command(&mut self, command: Command) -> Result<(), CommandError> {
        let now = self.world.now;
        self.world[self.server].endpoint.handle_command(now, command)
    }

    pub fn command(&mut self, command: Command) {
        self.try_command(command).unwrap();
        self.world.run(1.0);
    }

    fn open_private(&mut self, name: &str) -> RoomId {
        self.command(Command::Open {
            name: name.into(),
            is_private: true,
            max_members: None,
            frame: None,
        });
        self.world[self.server].endpoint.rooms().last().unwrap().id
    }

    pub fn invite(&mut self, room: RoomId, role: MemberRole, expires: Option<u64>) -> Invitation {
        let invitation = Invitation::generate().unwrap();
        self.command(Command::Invite { room, invitation: invitation.clone(), role, expires });
        invitation
    }

    /// `who` is `NAME` or `NAME/ROOM`. Guests at one `host` have one IP address.
    pub fn join_in(
        &mut self,
        format: Format,
        who: &str,
        host: usize,
        invitation: Option<&Invitation>,
    ) -> usize {
        let (name, room) =
            who.split_once('/').map_or((who, None), |(name, room)| (name, Some(room.into())));
        self.guests += 1;
        let token = self.guests as u128;
        let applicant = Applicant {
            name: name.into(),
            room,
            token,
            invitation: invitation.cloned(),
            watch: self.watches,
            ..Applicant::default()
        };
        let config = Config { seed: token as u64, ..config(name, SERVER, format) };
        let setup = Setup { kind: Kind::Guest(applicant), config, key: self.key.clone() };
        let at = SocketAddr::new(address(host).ip(), 6000 + 2 * self.guests as u16);
        let node = self.world.add(at, Stack::new(&setup, self.world.now));
        self.world[node].tone = (TONES[host], LEVEL);
        node
    }

    pub fn join(&mut self, who: &str, host: usize, invitation: Option<&Invitation>) -> usize {
        let node = self.join_in(Format::PCMA, who, host, invitation);
        self.world.run(1.5);
        node
    }

    #[track_caller]
    pub fn expect_refusal(
        &mut self,
        who: &str,
        host: usize,
        invitation: Option<&Invitation>,
        why: &str,
    ) {
        let before = self.world[self.server].logged(why);
        let node = self.join(who, host, invitation);
        self.world.run(2.0);
        assert!(
            self.world[node].failure.as_ref().is_some_and(|text| text.contains(why)),
            "{:?}",
            self.world[node].log()
        );
        assert!(
            self.world[self.server].logged(why) > before,
            "{:?}",
            self.world[self.server].log()
        );
    }

    fn present(&self) -> Vec<String> {
        let mut names = Vec::from_iter(
            self.world[self.server].endpoint.participants().into_iter().map(|who| who.name),
        );
        names.sort();
        names
    }
}

#[test]
fn an_invitation_opens_its_own_room_only_and_its_sound_is_encrypted() {
    for key in [None, Some(Key::generate().unwrap())] {
        let mut club = Club::with(key, Vec::new());
        let [board, _] = ["board", "cellar"].map(|name| club.open_private(name));
        let invitation = club.invite(board, MemberRole::Guest, None);
        let guests = [("ana/board", 0), ("bob", 1)]
            .map(|(who, host)| club.join(who, host, Some(&invitation)));
        let outsider = club.join("cid", 2, None);
        expect_exactly_the_others(&club.world, &guests);
        assert_eq!((tones_at(&club.world, outsider), club.present().len()), (vec![], 3));
        let addresses = guests.map(|guest| club.world[guest].address);
        let sent = traffic(&mut club.world);
        let theirs = sent
            .iter()
            .filter(|it| addresses.contains(&it.from) || addresses.contains(&it.to.remote));
        let is_plain = |it: &Datagram| {
            is_control(&it.bytes)
                || Packet::parse(&it.bytes).is_ok_and(|rtp| rtp.payload.len() == 160)
        };
        assert!(theirs.clone().count() > 200 && !theirs.into_iter().any(is_plain));

        club.expect_refusal("dan/cellar", 3, Some(&invitation), "for another room");
        club.expect_refusal("dan/red", 3, Some(&invitation), "for another room");
        club.expect_refusal("dan/board", 3, None, "this room is private");
        club.expect_refusal(
            "dan/board",
            3,
            Some(&Invitation::generate().unwrap()),
            "unknown or has been revoked",
        );
    }
}

#[test]
fn revoking_removes_its_bearers_and_expiry_only_closes_the_door() {
    let mut club = Club::new();
    let revoked = club.invite(RoomId::FIRST, MemberRole::Guest, None);
    let brief = club.invite(RoomId::FIRST, MemberRole::Guest, Some(1010));
    let ana = club.join("ana", 0, Some(&revoked));
    club.join("bob", 1, Some(&brief));
    club.command(Command::Revoke(invitation_id(revoked.key().id())));
    assert_eq!(club.world[ana].logged("your invitation has been revoked"), 1);
    club.expect_refusal("ana", 0, Some(&revoked), "revoked");
    club.world.run(5.0);
    club.expect_refusal("cid", 2, Some(&brief), "expired");
    assert_eq!(club.present(), ["bob"]);
}

#[test]
fn the_server_enforces_roles() {
    let mut club = Club::new();
    let [listener, guest, moderator] =
        MemberRole::ALL.map(|role| club.invite(RoomId::FIRST, role, None));
    let ana = club.join("ana", 0, Some(&listener));
    let bob = club.join("bob", 1, Some(&guest));
    let cid = club.join("cid", 2, Some(&moderator));
    club.command(moderate(Moderation::Unmute, "ana"));
    assert_eq!(
        [ana, bob, cid].map(|node| tones_at(&club.world, node)),
        [vec![1, 2], vec![2], vec![1]]
    );

    // A guest's client that does not check its own role.
    let mut bytes = Vec::new();
    let command = protocol::ModeratorCommand::Moderate(Moderation::Lock);
    let token = format!("{:032x}", 3);
    protocol::Message::Command { token, invitation: guest.reveal().into(), id: 1, command }
        .write(&mut bytes);
    let now = club.world.now;
    let route = Route::media(club.world[bob].address).under(Some(guest.key().id()));
    club.world[club.server].endpoint.handle_datagram(now, route, &bytes);
    assert!(!club.world[club.server].endpoint.rooms()[0].is_locked);

    club.world[cid].link =
        Emulator::new(Impairment { loss: 0.3, seed: 4, ..Impairment::default() });
    for what in [Moderation::Mute("BOB".into()), Moderation::Lock, Moderation::Unban("eve".into())]
    {
        club.world[cid].command(now, Command::Moderate(RoomId::FIRST, what));
    }
    club.world.run(5.0);
    assert!(club.world[ana].hears(TONES[1]) < 0.01 * LEVEL);
    assert_eq!(
        ["cid muted BOB", "cid locked"].map(|line| club.world[club.server].logged(line)),
        [1, 1]
    );
    assert_eq!(club.world[cid].logged("not done: nobody named eve is banned"), 1);
    club.expect_refusal("dan", 3, Some(&guest), "the room is locked");
    club.join("eve", 4, Some(&moderator));
    assert_eq!(club.present(), ["ana", "bob", "cid", "eve"]);
}

#[test]
fn a_ban_outlasts_a_new_name_and_spares_those_who_are_in() {
    let mut club = Club::new();
    let [shared, other] = [(); 2].map(|()| club.invite(RoomId::FIRST, MemberRole::Guest, None));
    club.join("ana", 0, None);
    club.join("bob", 0, Some(&shared));
    club.command(moderate(Moderation::Ban, "Bob"));
    club.expect_refusal("rob", 0, None, "banned");
    club.expect_refusal("rob", 1, Some(&shared), "banned");
    club.join("cid", 0, Some(&other));
    club.restart();
    assert_eq!(club.present(), ["ana", "cid"]);
    club.expect_refusal("tom", 0, None, "banned");
    club.command(moderate(Moderation::Unban, "bob"));
    club.join("bob", 0, Some(&shared));
    assert_eq!(club.present(), ["ana", "bob", "cid"]);
}

#[test]
fn rooms_invitations_locks_and_mutes_outlast_a_restart_with_no_secret_stored() {
    let mut club = Club::new();
    let board = club.open_private("Board");
    let invitation = club.invite(board, MemberRole::Guest, None);
    let [ana, bob] =
        [("ana", 0), ("Bob", 1)].map(|(who, host)| club.join(who, host, Some(&invitation)));
    club.command(Command::Moderate(board, Moderation::Mute("bob".into())));
    club.command(Command::Moderate(board, Moderation::Lock));
    let stored = club.restart();
    assert_eq!([ana, bob].map(|node| tones_at(&club.world, node)), [vec![], vec![0]]);
    club.expect_refusal("cid", 2, Some(&invitation), "locked");
    assert!(
        !stored.contains(&invitation.reveal()[6..]) && !stored.contains(&format!("{:032x}", 1))
    );

    assert!(
        Directory::parse(&stored.replace("\"version\": 1", "\"version\": 2"))
            .is_err_and(|why| why.contains("version 2"))
    );
    for damaged in [
        &stored[..stored.len() / 2],
        "",
        &stored.replace("private", "privatf"),
        &stored.replace("\"key\": \"", "\"key\": \"0"),
    ] {
        assert!(Directory::parse(damaged).is_err_and(|why| why.contains("damaged")), "{damaged}");
    }

    club.command(Command::Close(board));
    assert_eq!((club.world[ana].logged("the room has been closed"), club.present().len()), (1, 0));
    club.open_private("board");
    club.expect_refusal("ana/board", 0, Some(&invitation), "unknown");
}

#[test]
fn a_mute_holds_from_the_first_packet_of_a_rejoin_in_any_case() {
    for is_operators in [false, true] {
        let mut club = Club::new();
        let [ana, bo] = [("ana", 0), ("bo", 1)].map(|(who, host)| club.join(who, host, None));
        let now = club.world.now;
        let ssrc = club.world[ana].endpoint.participants()[0].ssrc;
        match is_operators {
            true => club.command(moderate(Moderation::Mute, "bo")),
            false => {
                club.world[ana].command(now, Command::SetFader(ssrc, Fader { volume: 0, pan: 0 }))
            }
        }
        club.world.run(1.0);
        let now = club.world.now;
        club.world[bo].endpoint.hang_up(now);
        club.world[ana].onset = None;
        club.world.run(2.0);
        club.join("Bo", 1, None);
        assert_eq!((club.world[ana].onset, club.present().len()), (None, 2));
    }
}

#[test]
fn rooms_on_another_thread_are_heard_commanded_and_closed_like_the_rest() {
    let shard = Shard::new(Box::new(|| {}), Box::new(|| {}));
    let mut club = Club::with(None, vec![shard.clone()]);
    let thread = club.world.add(address(99), ShardEndpoint::new(shard.clone()));
    // Each step gives every node a turn, as the wake-ups would.
    let run = |club: &mut Club| (0..1000).for_each(|_| club.world.run(0.002));
    let board = club.open_private("board");
    let invitation = club.invite(board, MemberRole::Guest, None);
    let guests = [("ana", 0), ("bob", 1)]
        .map(|(who, host)| club.join_in(Format::PCMA, who, host, Some(&invitation)));
    run(&mut club);
    expect_exactly_the_others(&club.world, &guests);
    assert_eq!(
        (
            shard.inspect(|rooms| rooms.population()),
            club.world[club.server].logged("[board] ana joined")
        ),
        (2, 1)
    );
    club.try_command(Command::Moderate(board, Moderation::Remove("ana".into()))).unwrap();
    run(&mut club);
    assert_eq!(
        (club.present(), club.world[guests[0]].logged("removed you")),
        (vec!["bob".into()], 1)
    );
    club.try_command(Command::Close(board)).unwrap();
    run(&mut club);
    assert_eq!((shard.inspect(|rooms| rooms.rooms.len()), club.world[thread].host.due), (0, None));
}

#[test]
fn a_server_whose_frames_keep_leaving_late_refuses_newcomers_with_the_cause() {
    let mut club = Club::new();
    club.join("ana", 0, None);
    let mut bob = None;
    for turn in 0..40 {
        club.world[club.server].stopped = true;
        club.world.run(0.04);
        club.world[club.server].stopped = false;
        club.world.run(0.0);
        bob = bob.or_else(|| (turn == 30).then(|| club.join_in(Format::PCMA, "bob", 1, None)));
    }
    assert_eq!(club.world[bob.unwrap()].logged("carries all that its processor can"), 1);
    club.world.run(3.0);
    club.join("bob", 1, None);
    assert_eq!(club.present(), ["ana", "bob"]);
}

#[test]
fn a_ban_lifts_no_earlier_one_and_locks_out_nobody_who_is_in_an_outage() {
    let mut club = Club::new();
    let invitations = [(); 2].map(|()| club.invite(RoomId::FIRST, MemberRole::Guest, None));
    club.join("guest", 1, Some(&invitations[0]));
    club.command(moderate(Moderation::Ban, "guest"));
    club.join("guest", 2, Some(&invitations[1]));
    let al = club.join("al", 0, None);
    club.command(Command::Moderate(RoomId::FIRST, Moderation::Lock));
    club.world[al].blocked = vec![Port::Media, Port::Stream];
    club.world.run(7.0);
    club.command(moderate(Moderation::Ban, "guest"));
    club.world[al].blocked.clear();
    invitations.iter().for_each(|it| club.expect_refusal("eve", 3, Some(it), "banned"));
    assert_eq!(club.present(), ["al"]);
}
