use std::sync::Arc;

use super::*;
use crate::testing::fuzzing::sip::VirtualNetwork;

const CHALLENGE: &str = "WWW-Authenticate: Digest realm=\"lab\", nonce=\"n\", qop=\"auth\"";

fn registered(change: impl FnOnce(&mut PhoneSetup)) -> Script {
    let mut script = Script::new(None, |setup| {
        setup.sip.account = account("sip:ana@192.0.2.8", true);
        change(setup);
    });
    let register = script.expect("REGISTER");
    script.respond(&register, "401 Unauthorized", CHALLENGE, "");
    let register = script.expect("REGISTER");
    assert!(register.header("Authorization").unwrap().contains("username=\"ana\""));
    script.respond(&register, "200 OK", "Expires: 100", "");
    script.run(0.1);
    assert_eq!(script.phone().logged("Registered as sip:ana@192.0.2.8"), 1);
    script
}

#[test]
fn it_is_kept_alive_refreshed_and_removed_at_the_end() {
    let mut script = registered(|_| {});
    script.run(48.0);
    assert_eq!((script.count("REGISTER"), script.media.len()), (0, 2));
    let refresh = script.expect_within(3, "REGISTER");
    script.respond(&refresh, "200 OK", "", "");
    script.run(0.1);
    script.hang_up();
    let last = script.expect("REGISTER");
    assert_eq!((last.number("Expires"), last.call_id()), (Some(0), refresh.call_id()));
    script.respond(&last, "200 OK", "", "");
    assert_eq!(script.ending(), Some(Ending::HungUp));
}

#[test]
fn it_outlasts_the_registrars_restart() {
    let mut script = registered(|_| {});
    script.run(300.0);
    assert_eq!(script.phone().logged("still trying"), 1);
    script.sent.clear();
    let register = script.expect_within(61, "REGISTER");
    script.respond(&register, "401 Unauthorized", &CHALLENGE.replace("\"n\"", "\"new\""), "");
    let register = script.expect("REGISTER");
    script.respond(&register, "200 OK", "", "");
    assert_eq!((script.ending(), script.phone().logged("Registered as")), (None, 2));
}

#[test]
fn a_new_address_and_a_public_one_take_the_place_of_the_old() {
    let network = Arc::new(VirtualNetwork(IpAddr::from(OWN).into()));
    let mut script = registered(|setup| setup.sip.network = network.clone());
    script.run(5.0);
    *network.0.lock().unwrap() = [10, 0, 0, 5].into();
    let register = script.expect_within(2, "REGISTER");
    assert_eq!(
        register.headers("Contact"),
        ["<sip:ana@10.0.0.5:5060>;expires=120", "<sip:ana@192.0.2.1:5060>;expires=0"]
    );
    let mut seen = register.clone();
    seen.note_source(([198, 51, 100, 7], 31_000).into());
    script.respond(&seen, "200 OK", "", "");
    assert_eq!(
        script.expect("REGISTER").headers("Contact"),
        ["<sip:ana@198.51.100.7:31000>;expires=120", "<sip:ana@10.0.0.5:5060>;expires=0"]
    );
}

#[test]
fn a_wrong_password_ends_it() {
    let mut script =
        Script::new(None, |setup| setup.sip.account = account("sip:ana@192.0.2.8", true));
    for _ in 0..2 {
        let register = script.expect("REGISTER");
        script.respond(&register, "401 Unauthorized", CHALLENGE, "");
    }
    assert!(
        matches!(script.ending(), Some(Ending::Refused { why, .. }) if why.contains("wrong password"))
    );
}

#[test]
fn calls_are_taken_only_from_the_registrar_unless_any_caller_is() {
    for (source, takes_any, status) in
        [(PEER, false, "200"), ([192, 0, 2, 66], false, "403"), ([192, 0, 2, 66], true, "200")]
    {
        let mut script = registered(|setup| setup.sip.takes_any_caller = takes_any);
        script.source.set_ip(source.into());
        script.ask("INVITE", "", &usual_sdp(), status);
    }
}
