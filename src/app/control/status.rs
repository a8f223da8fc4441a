//! The answer to `status`, and the line for each event, as JSON.

use std::time::Duration;

use serde_json::{Value, json};

use crate::base::route::{Outsider, Port, Route};
use crate::endpoint::driver::Switches;
use crate::endpoint::{
    Controls, Moderation, Notice, Participant, PhoneNotice, Presence, RoomStatus,
};
use crate::io::state_folder::StateFolder;
use crate::session::ReceptionStats;

pub(super) fn status(
    endpoint: &dyn Controls,
    switches: &Switches,
    state: Option<&StateFolder>,
) -> Value {
    let others = endpoint.participants();
    let describe = |who: &Participant| member(who, switches);
    let room = |room: &RoomStatus| {
        let first = others.partition_point(|who| who.room < room.id);
        let members = others[first..].iter().take_while(|who| who.room == room.id);
        let mut fields = json!({
            "name": room.name,
            "locked": room.is_locked,
            "recording": room.is_recording,
            "members": Value::from_iter(members.map(describe)),
        });
        let files =
            state.and_then(|state| state.recordings.get(&room.id)).filter(|_| room.is_recording);
        merge(
            &mut fields,
            match room.own_role {
                Some(role) => json!({ "role": role }),
                None => json!({
                    "private": room.is_private,
                    "max": room.max_members,
                    "overloaded": room.is_degraded,
                    "folder": files.map(|files| files.folder.to_string_lossy()),
                    "invitations": room.invitations,
                    "banned": room.banned,
                }),
            },
        );
        fields
    };
    let rooms = endpoint.rooms();
    json!({
        "muted": switches.microphone_muted,
        "volume": switches.volumes.overall.unwrap_or(100),
        "downlink": endpoint.own_stats().map(reception),
        "rooms": Value::from_iter(rooms.iter().map(room)),
        "peers": Value::from_iter(others.iter().filter(|_| rooms.is_empty()).map(describe)),
    })
}

/// Adds the fields of one object to another.
pub(super) fn merge(object: &mut Value, more: Value) {
    if let (Value::Object(object), Value::Object(more)) = (object, more) {
        object.extend(more);
    }
}

fn member(who: &Participant, switches: &Switches) -> Value {
    let mut fields = json!({
        "name": who.name,
        "ssrc": who.ssrc.0,
        "talking": who.is_talking(),
        "mic_off": who.presence.has(Presence::MUTED),
        "hand_raised": who.presence.has(Presence::HAND_RAISED),
        "poor_link": who.presence.has(Presence::POOR_LINK),
        "volume": switches.volumes.of(who).volume,
        "pan": switches.volumes.of(who).pan,
        "uplink": who.stats.map(reception),
    });
    if let Some(standing) = &who.standing {
        merge(
            &mut fields,
            json!({
                "role": standing.role,
                "invitation": standing.invitation,
                "address": standing.route.remote,
                "transport": transport(standing.route),
                "muted": who.presence.is_unheard(),
                "deafened": who.presence.has(Presence::DEAFENED),
                "downlink": standing.downlink.map(reception),
            }),
        );
    }
    fields
}

fn reception(stats: ReceptionStats) -> Value {
    let millis = |duration: Duration| (duration.as_secs_f64() * 1e4).round() / 10.0;
    json!({
        "loss": (f64::from(stats.loss) * 1e4).round() / 1e4,
        "jitter_ms": millis(stats.jitter),
        "round_trip_ms": stats.round_trip.map(millis),
        "buffer_ms": stats.buffer.map(|(level, _)| millis(level)),
    })
}

fn transport(route: Route) -> &'static str {
    match route.on_the_wire().0.port {
        Port::Stream => "tcp",
        Port::Gateway(Outsider::Browser) => "browser",
        Port::Gateway(Outsider::Phone) => "phone",
        _ => "udp",
    }
}

/// Returns the event's name, and its other fields.
pub(super) fn event(notice: &Notice) -> (&'static str, Value) {
    let at = |name: &String, route: &Route| json!({ "name": name, "address": route.remote, "transport": transport(*route) });
    let named = |name: &String| json!({ "name": name });
    let (kind, mut fields) = match notice.without_room() {
        Notice::Joined { name, route, .. } => ("joined", at(name, route)),
        Notice::Moved { name, route } => ("moved", at(name, route)),
        Notice::Refused { name, route, reason } => {
            let mut fields = at(name, route);
            fields["reason"] = reason[..].into();
            ("refused", fields)
        }
        Notice::Left(name) => ("left", named(name)),
        Notice::TimedOut(name) => ("timed_out", named(name)),
        Notice::Removed(name) => ("removed", named(name)),
        Notice::HandRaised(name) => ("hand_raised", named(name)),
        Notice::Said { name, text } => ("chat", json!({ "name": name, "message": text })),
        Notice::Opened => ("opened", json!({})),
        Notice::Closed => ("closed", json!({})),
        Notice::Invited { id, role } => ("invited", json!({ "id": id, "role": role })),
        Notice::Revoked(id) => ("revoked", json!({ "id": id })),
        Notice::Moderated { what, by } => {
            let (kind, name) = match what {
                Moderation::Mute(name) => ("muted", Some(name)),
                Moderation::Unmute(name) => ("unmuted", Some(name)),
                Moderation::Deafen(name) => ("deafened", Some(name)),
                Moderation::Undeafen(name) => ("undeafened", Some(name)),
                Moderation::Remove(name) => ("notice", Some(name)),
                Moderation::Ban(name) => ("banned", Some(name)),
                Moderation::Unban(name) => ("unbanned", Some(name)),
                Moderation::Promote(name) => ("promoted", Some(name)),
                Moderation::Demote(name) => ("demoted", Some(name)),
                Moderation::Lock => ("locked", None),
                Moderation::Unlock => ("unlocked", None),
                Moderation::StartRecording => ("recording_started", None),
                Moderation::StopRecording => ("recording_stopped", None),
            };
            (kind, json!({ "name": name, "by": by }))
        }
        Notice::Recording(true) => ("recording_started", json!({})),
        Notice::Recording(false) => ("recording_stopped", json!({})),
        Notice::Welcomed { .. } => ("admitted", json!({})),
        Notice::Present(names) => ("members", json!({ "names": names })),
        Notice::Phone(PhoneNotice::Registered(account)) => {
            ("registered", json!({ "account": account }))
        }
        Notice::Phone(PhoneNotice::Ringing) => ("ringing", json!({})),
        Notice::Phone(PhoneNotice::Answered { name, uri, is_encrypted, .. }) => {
            ("answered", json!({ "name": name, "uri": uri, "encrypted": is_encrypted }))
        }
        Notice::Phone(PhoneNotice::Key { name, key }) => {
            ("dtmf", json!({ "name": name, "key": key }))
        }
        Notice::Phone(PhoneNotice::Held(is_held)) => {
            (if *is_held { "held" } else { "resumed" }, json!({}))
        }
        other if other.is_warning() => ("warning", json!({})),
        _ => ("notice", json!({})),
    };
    let room = if let Notice::InRoom(room, _) = notice { Some(room) } else { None };
    merge(&mut fields, json!({ "event": kind, "room": room, "text": notice.to_string() }));
    (kind, fields)
}
