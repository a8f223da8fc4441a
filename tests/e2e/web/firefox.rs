//! The page in Firefox.

use std::fs;

use crate::hosting::{manual_block, start_nginx, talks};
use crate::support::*;

#[test]
#[ignore = "needs root, for network namespaces"]
fn firefox_joins_by_invitation_through_the_proxy_and_talks_over_udp_and_tcp() {
    let Lab { hosts: [near, far], .. } = &Lab::new();
    // Firefox starts no AudioContext without a sound device.
    let Desktop { folder, .. } = &Desktop::new(Server::PulseAudio);
    let _nginx = start_nginx(near, folder, manual_block("nginx"));
    let addresses = "--public-address https://example.org/talk/ --public-address 192.0.2.1";
    let server =
        folder.ready(&near.runs(&format!("conf serve --web {addresses} --control socket")));
    folder.run("conf control socket open board --private");
    let invitation = folder.run("conf control socket invite board");
    fs::write(folder.path("invitation"), &invitation).unwrap();
    let _terminal = folder
        .start(&near.runs(&format!("conf join 127.0.0.1 --invite-file invitation {}", voice(0))));
    let link = invitation.split_whitespace().find(|word| word.starts_with("https://")).unwrap();
    let firefox = Firefox::start(far, folder);
    firefox.join(link, "ana");
    talks(&firefox, folder, "Sound over UDP");
    firefox.type_in("m");
    folder.hears(0, &[]);
    firefox.type_in("m");

    far.drop_incoming("udp");
    talks(&firefox, folder, "Sound over TCP");
    far.nft("delete table inet wall");
    talks(&firefox, folder, "Sound over UDP");
    assert_eq!(
        (server.stdout().matches("ana joined").count(), server.stderr()),
        (1, String::new())
    );
}
