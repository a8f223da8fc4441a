//! `/metrics` for Prometheus, and `/health`.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use serde_json::Value;

use super::line::{Inquiry, Line};

const MAX_REQUEST: u64 = 8 << 10;
const MAX_WAIT: Duration = Duration::from_secs(2);

/// The counters, each with the event that it counts.
const COUNTERS: [(&str, &str, &str); 5] = [
    ("joined", "joins_total", "Members who have been let in."),
    ("refused", "refusals_total", "Hellos and handshakes that were refused."),
    ("timed_out", "timeouts_total", "Members who were dropped for their silence."),
    ("removed", "removals_total", "Members who were removed."),
    ("warning", "warnings_total", "Warnings from the rooms, such as of an overload."),
];

pub(crate) fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// A room's name is the only label that is not fixed, and it needs no escaping.
pub(super) fn render(status: &Value, counts: &BTreeMap<&str, u64>) -> String {
    let mut text = String::new();
    let mut family = |name: &str, help: &str, samples: Vec<(String, f64)>| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(text, "# HELP conf_{name} {help}\n# TYPE conf_{name} {kind}");
        samples
            .iter()
            .for_each(|(labels, value)| _ = writeln!(text, "conf_{name}{labels} {value}"));
    };
    let rooms = list(&status["rooms"]);
    let label =
        |room: &Value| format!("{{room=\"{}\"}}", room["name"].as_str().unwrap_or_default());
    let per_room = |value: &dyn Fn(&Value) -> f64| {
        Vec::from_iter(rooms.iter().map(|room| (label(room), value(room))))
    };
    let count = |matches: fn(&Value) -> bool| {
        per_room(&|room| list(&room["members"]).iter().filter(|who| matches(who)).count() as f64)
    };
    let flag = |field: &str| per_room(&|room| f64::from(room[field] == true));
    let worst = |way: &str, field: &str, unit: f64| {
        per_room(&|room| {
            unit * list(&room["members"])
                .iter()
                .filter_map(|who| who[way][field].as_f64())
                .fold(0.0, f64::max)
        })
    };
    let only = |value: f64| vec![(String::new(), value)];

    family("rooms", "Open rooms.", only(rooms.len() as f64));
    family("members", "Members of the room.", count(|_| true));
    family("browsers", "Members in a browser.", count(|who| who["transport"] == "browser"));
    family("talkers", "Members who are talking.", count(|who| who["talking"] == true));
    family("locked", "1 if the room is locked.", flag("locked"));
    family("recording", "1 if the room is being recorded.", flag("recording"));
    family(
        "overloaded",
        "1 if the room gives up quality for lack of processor time.",
        flag("overloaded"),
    );
    family(
        "worst_uplink_loss_ratio",
        "The highest share lost of a member's packets.",
        worst("uplink", "loss", 1.0),
    );
    family(
        "worst_downlink_loss_ratio",
        "The highest share lost of a member's mix.",
        worst("downlink", "loss", 1.0),
    );
    family(
        "worst_round_trip_seconds",
        "The longest round trip to a member.",
        worst("uplink", "round_trip_ms", 1e-3),
    );
    for (event, name, help) in COUNTERS {
        family(name, help, only(counts.get(event).copied().unwrap_or(0) as f64));
    }
    if let Ok(usage) = getrusage(UsageWho::RUSAGE_SELF) {
        let micros = (usage.user_time() + usage.system_time()).num_microseconds();
        family("cpu_seconds_total", "Processor time of all threads.", only(micros as f64 / 1e6));
    }
    text
}

/// Answers one request. The answer comes through the loop, and so shows that it still turns.
pub(super) fn serve(mut tcp: TcpStream, line: &Line) -> io::Result<()> {
    tcp.set_read_timeout(Some(MAX_WAIT))?;
    tcp.set_write_timeout(Some(MAX_WAIT))?;
    let mut lines = BufReader::new((&tcp).take(MAX_REQUEST)).lines();
    let request = lines.next().transpose()?.unwrap_or_default();
    // Closing with headers unread would reset the connection.
    lines.map_while(Result::ok).find(String::is_empty);
    let mut words = request.split([' ', '?']);
    let method = words.next().unwrap_or_default();
    let ask =
        |inquiry| match line.ask(inquiry).and_then(|answers| answers.recv_timeout(MAX_WAIT).ok()) {
            Some(answer) => ("200 OK", answer.fields.as_str().unwrap_or_default().into()),
            None => ("503 Service Unavailable", "the event loop does not answer\n".into()),
        };
    let (status, body): (_, String) = match (method, words.next()) {
        ("GET" | "HEAD", Some("/metrics")) => ask(Inquiry::Metrics),
        ("GET" | "HEAD", Some("/health")) => ask(Inquiry::Health),
        ("GET" | "HEAD", _) => ("404 Not Found", "try /metrics or /health\n".into()),
        _ => ("405 Method Not Allowed", "use GET\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nAllow: GET, HEAD\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == "HEAD" { "" } else { &body }
    );
    tcp.write_all(response.as_bytes())
}
