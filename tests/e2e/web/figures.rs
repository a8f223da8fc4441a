//! The page tells the truth about its connection.

use super::meeting::*;
use crate::support::*;

/// The loss in percent that a row of the table shows.
fn loss(row: usize) -> String {
    format!("parseFloat(document.querySelector('#figures tr:nth-child({row}) td').textContent)")
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn loss_is_recent_a_switch_of_path_is_none_and_an_outage_is_called_one() {
    let meeting = Meeting::start("");
    let _terminal = meeting.terminal(0, "");
    let page = meeting.join(PAGE, "ana");
    let [loss_in, loss_out] = [1, 2].map(loss);
    let is_clean = format!("{loss_in} == 0 && {loss_out} == 0");
    page.until(&is_clean);
    assert!(page.text("#channels thead").contains("Loss, last 5 s"));
    let lossy = meeting.outage(
        "udp sport 8080 numgen inc mod 10 < 3 drop; udp dport 8080 numgen inc mod 10 < 3 drop",
    );
    page.until(&format!("[{loss_in}, {loss_out}].every(loss => loss > 26 && loss < 36)"));
    tile(&page, "ana", "poor link", true);
    drop(lossy);
    page.until(&is_clean);
    tile(&page, "ana", "poor link", false);

    let blocked = meeting.outage("udp sport 8080 drop; udp dport 8080 drop");
    page.shows("#way", "Sound over TCP");
    meeting.folder.hears(0, &[1]);
    drop(blocked);
    page.shows("#way", "Sound over UDP");
    meeting.folder.hears(0, &[1]);
    page.until(&is_clean);

    // All that the page says while nothing gets through, in order.
    page.evaluate(
        "window.said = []; new MutationObserver(() => said.push(['state', 'way'].map(id => document.getElementById(id).innerText).join()))
            .observe(document.querySelector('header'), { subtree: true, childList: true })",
    );
    let _outage = meeting.outage("meta l4proto { tcp, udp } th sport 8080 drop; meta l4proto { tcp, udp } th dport 8080 drop");
    page.shows("#state", "Disconnected");
    let said = page.evaluate("said.join(' | ')");
    let said = said.as_str().unwrap();
    assert!(said.contains("Connection interrupted…,No sound") && !said.contains("TCP"), "{said}");
    meeting.expect_no_errors();
}

#[test]
#[ignore = "needs root, for network namespaces"]
fn the_room_adapts_to_a_browser_that_sends_only_receiver_reports() {
    let meeting = Meeting::start("");
    let _terminal = meeting.terminal(0, "");
    let plain = "{ const send = WebSocket.prototype.send; WebSocket.prototype.send = function (text) { \
        send.call(this, text.replace?.(/a=[^\\\\]*transport-(wide-)?cc[^\\\\]*\\\\r\\\\n/g, '') ?? text); }; }";
    let page = meeting.browser.open_with(PAGE, true, plain);
    page.wait_until_loaded();
    page.join("ana");
    page.shows("#way", "Sound over UDP");
    assert_eq!(page.evaluate("peer.remoteDescription.sdp.includes('transport-')"), false);
    let size = || page.growth("bytesReceived") / page.growth("packetsReceived").max(1);
    let clean = size();
    let _lossy = meeting.outage("udp sport 8080 numgen inc mod 7 0 drop");
    wait_until("the packets hold copies", || size() > clean * 4 / 3);
    let status = meeting.control("status");
    let members = status["rooms"][0]["members"].as_array().unwrap();
    let ana = members.iter().find(|member| member["name"] == "ana").unwrap();
    assert!(ana["downlink"]["loss"].as_f64() > Some(0.0), "{ana}");
    wait_until("the round trip is known", || {
        meeting.control("status")["rooms"][0]["members"]
            .as_array()
            .unwrap()
            .iter()
            .all(|member| member["uplink"]["round_trip_ms"].is_number())
    });
}
