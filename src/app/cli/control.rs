//! `conf control`: sends one verb to a control socket, and prints the answer.

use std::fmt::Write as _;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde_json::Value;

use super::{Failure, args};
use crate::app::control::{Verb, list};
use crate::app::ui::{json_text, printable};
use crate::base::date::utc_date;
use crate::endpoint::RoomStatus;

/// Completing a recording takes up to 30 s, and writing it up to 10 s more.
const MAX_WAIT: Duration = Duration::from_secs(45);

/// `print` writes to standard output.
pub(super) fn run(
    options: args::Control,
    print: fn(&[u8]) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let verb = options.verb.with_lone_name();
    let path = options.socket.display();
    let unreachable = |cause: io::Error| {
        Failure::Verdict(format!(
            "no answer at {path}: {cause}; is conf running there, with --control {path}?"
        ))
    };
    let mut stream = UnixStream::connect(&options.socket).map_err(unreachable)?;
    let request = serde_json::to_string(&verb).expect("a verb always serialises") + "\n";
    stream
        .set_read_timeout(Some(MAX_WAIT))
        .and_then(|()| stream.write_all(request.as_bytes()))
        .map_err(unreachable)?;
    let mut lines =
        BufReader::new(&stream).lines().map(|line| Ok(serde_json::from_str::<Value>(&line?)?));
    let answer =
        lines.next().unwrap_or(Err(io::ErrorKind::UnexpectedEof.into())).map_err(unreachable)?;
    let is_done = answer["ok"] == true;
    let is_stream = is_done && matches!(verb, Verb::Events);
    let text = if options.json && !is_stream {
        json_text(&answer) + "\n"
    } else {
        describe(&verb, &answer)
    };
    print(text.as_bytes())?;
    if !is_done {
        return Err(Failure::Verdict(
            answer["error"].as_str().unwrap_or("that is not a socket of conf").into(),
        ));
    }
    stream.set_read_timeout(None)?;
    for event in std::iter::from_fn(|| is_stream.then(|| lines.next())?) {
        let event = event.map_err(unreachable)?;
        let line = if options.json { json_text(&event) } else { text_of(&event["text"]) };
        print((line + "\n").as_bytes())?;
    }
    Ok(())
}

fn text_of(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| printable(text.as_bytes()))
}

/// Most verbs print nothing.
fn describe(verb: &Verb, answer: &Value) -> String {
    let line = |label: &str, field: &str| {
        let value = Some(&answer[field]).filter(|value| !value.is_null());
        value.map(|value| format!("{label} {}\n", text_of(value))).unwrap_or_default()
    };
    match verb {
        Verb::Status if answer["ok"] == true => describe_status(answer),
        Verb::Invite { .. } => {
            line("Id:        ", "id")
                + &line("Link:      ", "link")
                + &line("Invitation:", "invitation")
                + &line("PIN:       ", "pin")
        }
        Verb::Ban(_) => line(
            "Nobody new gets in with their invitation either, which has the id",
            "barred_invitation",
        ),
        Verb::Record { .. } => line("The recording is in", "folder"),
        _ => String::new(),
    }
}

fn describe_status(status: &Value) -> String {
    let flags = |of: &Value, names: &[&str]| {
        String::from_iter(
            names
                .iter()
                .filter(|&&name| of[name] == true)
                .map(|name| format!(", {}", name.replace('_', " "))),
        )
    };
    let quality = |label: &str, way: &Value| match way["loss"].as_f64() {
        Some(loss) => {
            format!(", {label} {:.1}% lost and {} ms of jitter", 100.0 * loss, way["jitter_ms"])
        }
        None => String::new(),
    };
    let member = |who: &Value| {
        let role = who["role"].as_str().map(|role| {
            format!(
                ", a {role} at {} over {}",
                text_of(&who["address"]),
                text_of(&who["transport"])
            )
        });
        format!(
            "  {}{}{}{}{}\n",
            text_of(&who["name"]),
            role.unwrap_or_default(),
            flags(who, &["talking", "muted", "deafened", "mic_off", "hand_raised", "poor_link"]),
            quality("from them", &who["uplink"]),
            quality("to them", &who["downlink"]),
        )
    };
    let microphone = if status["muted"] == true { "off" } else { "on" };
    let mut text = format!(
        "Microphone {microphone}, volume {}%{}\n",
        status["volume"],
        quality("the mix", &status["downlink"])
    );
    text.extend(list(&status["peers"]).iter().map(member));
    for room in list(&status["rooms"]) {
        let members = list(&room["members"]);
        let name = room["name"]
            .as_str()
            .map_or(RoomStatus::UNNAMED.into(), |name| printable(name.as_bytes()));
        let count = match room["max"].as_u64() {
            Some(max) => format!("{} of {max} places taken", members.len()),
            None => format!("{} besides you", members.len()),
        };
        let _ = writeln!(
            text,
            "Room {name}: {count}{}",
            flags(room, &["private", "locked", "recording", "overloaded"])
        );
        text.extend(members.iter().map(member));
        for invitation in list(&room["invitations"]) {
            let until = invitation["expires"]
                .as_u64()
                .map(|time| format!(", until {}", utc_date(Duration::from_secs(time))));
            let _ = writeln!(
                text,
                "  invitation {}, for a {}{}",
                text_of(&invitation["id"]),
                text_of(&invitation["role"]),
                until.unwrap_or_default()
            );
        }
        text.extend(
            list(&room["banned"]).iter().map(|name| format!("  banned: {}\n", text_of(name))),
        );
    }
    text
}
