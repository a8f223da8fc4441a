//! What members see of each other, raised hands, and what else a moderator may do.

use super::access::Club;
use super::*;
use crate::endpoint::room::protocol::{Hello, MAX_MESSAGE, MAX_VOLUMES, Message, OutsiderIds};
use crate::endpoint::{Invitation, MemberRole, Presence};
use crate::io::impair::{Emulator, Impairment};

fn presence_at(club: &Club, node: usize, name: &str) -> Presence {
    club.world[node].endpoint.participants().iter().find(|who| who.name == name).unwrap().presence
}

fn command(club: &mut Club, node: usize, command: Command) {
    let now = club.world.now;
    club.world[node].command(now, command);
    club.world.run(1.5);
}

#[test]
fn a_listener_speaks_only_after_raising_a_hand_and_until_told_otherwise() {
    let mut club = Club::new();
    club.watches = true;
    let [listener, moderator] = [MemberRole::Listener, MemberRole::Moderator]
        .map(|role| club.invite(RoomId::FIRST, role, None));
    let ana = club.join("ana", 0, Some(&listener));
    let bob = club.join("bob", 1, Some(&moderator));
    command(&mut club, bob, moderate(Moderation::Promote, "ana"));
    assert_eq!(
        (club.world[bob].logged("ana has not raised a hand"), tones_at(&club.world, bob)),
        (1, vec![])
    );
    command(&mut club, ana, Command::RaiseHand(true));
    assert_eq!([bob, club.server].map(|node| club.world[node].logged("ana raised a hand")), [1, 1]);
    command(&mut club, bob, moderate(Moderation::Promote, "ana"));
    assert_eq!(
        (presence_at(&club, bob, "ana"), tones_at(&club.world, bob)),
        (Presence::PROMOTED, vec![0])
    );
    assert_eq!(
        (club.world[ana].logged("You may speak now"), club.world[bob].logged("Participants")),
        (1, 1)
    );

    let cid = club.join("cid", 2, Some(&listener));
    club.restart();
    assert_eq!(tones_at(&club.world, bob), [0]);
    command(&mut club, bob, moderate(Moderation::Demote, "ana"));
    assert_eq!(
        (presence_at(&club, cid, "ana"), tones_at(&club.world, bob)),
        (Presence::LISTENER, vec![])
    );
}

#[test]
fn a_poor_link_in_either_direction_is_shown_while_it_lasts() {
    let mut club = Club::new();
    club.watches = true;
    let [ana, bob] = [("ana", 0), ("bob", 1)].map(|(name, host)| club.join(name, host, None));
    let is_poor = |club: &Club| {
        [(bob, "ana"), (ana, "bob")]
            .map(|(node, name)| presence_at(club, node, name).has(Presence::POOR_LINK))
    };
    club.world.run(60.0);
    assert_eq!(is_poor(&club), [false, false]);
    // A node's link impairs what it sends.
    for (node, expected) in [(ana, [true, false]), (club.server, [true, true])] {
        club.world[node].link =
            Emulator::new(Impairment { loss: 0.15, seed: 2, ..Impairment::default() });
        club.world.run(8.0);
        assert_eq!(is_poor(&club), expected);
        club.world[node].link = Emulator::new(Impairment::default());
        club.world.run(12.0);
        assert_eq!(is_poor(&club), [false, false]);
    }
}

#[test]
fn a_moderator_invites_guests_to_their_own_room_but_no_moderators() {
    let mut club = Club::new();
    let moderator = club.invite(RoomId::FIRST, MemberRole::Moderator, None);
    let bob = club.join("bob", 1, Some(&moderator));
    let [guest, rival] = [(); 2].map(|()| Invitation::generate().unwrap());
    let role = MemberRole::Guest;
    command(
        &mut club,
        bob,
        Command::Invite { room: RoomId::FIRST, invitation: guest.clone(), role, expires: None },
    );
    let ana = club.join("ana", 0, Some(&guest));
    assert_eq!(tones_at(&club.world, ana), [1]);

    // A client that does not check what it asks for.
    let asked = [(&rival, MemberRole::Moderator), (&moderator, MemberRole::Listener)];
    for ((invitation, role), id) in asked.into_iter().zip(2..) {
        let command = protocol::ModeratorCommand::Invite {
            key: invitation.key().reveal(),
            role,
            expires: None,
        };
        let mut bytes = Vec::new();
        Message::Command {
            token: format!("{:032x}", 1),
            invitation: moderator.reveal().into(),
            id,
            command,
        }
        .write(&mut bytes);
        let route = Route::media(club.world[bob].address).under(Some(moderator.key().id()));
        let now = club.world.now;
        assert!(club.world[club.server].endpoint.handle_datagram(now, route, &bytes));
    }
    let mut roles = Vec::from_iter(
        club.world[club.server].endpoint.rooms()[0].invitations.iter().map(|it| it.role.name()),
    );
    roles.sort();
    assert_eq!(roles, ["guest", "moderator"]);

    club.command(moderate(Moderation::Ban, "bob"));
    club.expect_refusal("rob", 2, Some(&guest), "banned");
    club.command(Command::Revoke(invitation_id(moderator.key().id())));
    assert_eq!(club.world[ana].logged("your invitation has been revoked"), 1);
}

#[test]
fn an_invisible_character_makes_no_second_name_and_escapes_no_mute() {
    let mut club = Club::new();
    let [ana, bob] = [("ana", 0), ("bob", 1)].map(|(name, host)| club.join(name, host, None));
    club.expect_refusal("a\u{200b}na", 2, None, "is taken");
    club.expect_refusal("\u{200b}", 2, None, "can be seen");
    club.command(moderate(Moderation::Mute, "ana"));
    let now = club.world.now;
    club.world[ana].endpoint.hang_up(now);
    club.join("ana\u{2060}", 0, None);
    assert_eq!(
        (club.world[bob].endpoint.participants().len(), tones_at(&club.world, bob)),
        (1, vec![])
    );
}

#[test]
fn a_browser_s_longest_hello_fits_in_a_datagram() {
    let hello = Hello {
        name: "\"".repeat(32) + &"語".repeat(32),
        token: "0".repeat(32),
        payload_type: 111,
        format: Format::OPUS.to_string(),
        cookie: "0".repeat(16),
        ssrc: Some(u32::MAX),
        roster: 9_999_999,
        watch: true,
        channels: Topic::ALL.map(|topic| topic.name().into()).into(),
        room: Some("r".repeat(32)),
        history: true,
        invitation: Some(Invitation::generate().unwrap().reveal().into()),
        by_name: vec![(u32::MAX, 200); MAX_VOLUMES],
        presence: Some(Presence::POOR_LINK),
        outsider: Some(OutsiderIds {
            client: "0".repeat(28),
            device: Some("0".repeat(28)),
            is_vouched_for: false,
        }),
        ..Hello::default()
    };
    let mut bytes = Vec::new();
    Message::Hello(hello).write(&mut bytes);
    assert!(bytes.len() <= MAX_MESSAGE, "{}", bytes.len());
}

#[test]
fn a_poor_stay_ends_with_whose_link_it_was() {
    let mut club = Club::new();
    let [ana, bob] = [("ana", 0), ("bob", 1)].map(|(name, host)| club.join(name, host, None));
    let verdicts = |club: &Club| {
        [ana, bob].map(|node| club.world[node].endpoint.diagnosis().unwrap_or_default())
    };
    club.world.run(20.0);
    club.world[ana].tone.1 = 0.0;
    club.world.run(20.0);
    assert_eq!(verdicts(&club), ["", ""]);
    club.world[ana].tone.1 = club.world[bob].tone.1;
    club.world[ana].link =
        Emulator::new(Impairment { loss: 0.15, seed: 2, ..Impairment::default() });
    club.world.run(20.0);
    let [own, other] = verdicts(&club);
    assert!(own.starts_with("The sound from you to the room lost "), "{own}");
    assert!(own.ends_with("of its packets on your link; what you received was fine."), "{own}");
    assert!(other.starts_with("Your link was fine; ana's link was poor for 1"), "{other}");
}
