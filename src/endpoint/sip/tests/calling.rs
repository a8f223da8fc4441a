use super::*;

#[test]
fn each_refusal_has_its_ending_and_its_cause_in_plain_words() {
    for (status, how, words) in [
        ("486 Busy Here", Some(Unanswered::Busy), "is busy"),
        ("603 Decline", Some(Unanswered::Busy), "has declined"),
        ("480 Unavailable", Some(Unanswered::NoAnswer), "no answer"),
        ("404 Not Found", None, "no such number"),
        ("488 Not Here", None, "no common codec"),
        ("401 Unauthorized", None, "asks for a password"),
    ] {
        let (mut script, invite) = Script::calling();
        script.respond(&invite, "183 Progress", "", "");
        script.respond(&invite, status, "", "");
        assert_eq!(script.expect("ACK").header("Via"), invite.header("Via"));
        let (found, why) = match script.ending() {
            Some(Ending::Unanswered(how, why)) => (Some(how), why),
            Some(Ending::Failed(why)) => (None, why),
            other => panic!("{other:?}"),
        };
        assert!(found == how && why.contains(words), "{status}: {why}");
    }
}

#[test]
fn a_silent_server_gets_seven_invites_and_is_named() {
    let (mut script, _) = Script::calling();
    script.run(33.0);
    assert_eq!(script.count("INVITE"), 6);
    assert_eq!(script.phone().logged("192.0.2.8:5060 does not respond"), 1);
}

#[test]
fn the_next_server_is_tried_when_one_is_silent_or_unavailable() {
    for is_silent in [true, false] {
        let mut script = Script::new(Some("sip:100@pbx.example"), |_| {});
        let invite = script.expect("INVITE");
        if !is_silent {
            script.respond(&invite, "503 Unavailable", "", "");
        }
        script.run(4.2);
        script.count("INVITE");
        assert_eq!(script.went_to.ip(), IpAddr::from(NAMED[1]));
    }
}

#[test]
fn it_rings_and_sends_nothing_until_it_gives_up_with_a_cancel() {
    let (mut script, invite) = Script::calling();
    script.respond(&invite, "180 Ringing", "", "");
    script.run(0.9);
    assert!(script.phone().hears(425.0) > 0.1 && script.media.is_empty());
    let cancel = script.expect_within(60, "CANCEL");
    assert_eq!(cancel.header("Via"), invite.header("Via"));
    script.respond(&cancel, "200 OK", "", "");
    script.respond(&invite, "487 Terminated", "", "");
    assert!(matches!(script.ending(), Some(Ending::Unanswered(Unanswered::NoAnswer, _))));
}

#[test]
fn an_answer_that_crosses_the_cancel_gets_an_ack_and_a_bye() {
    let (mut script, invite) = Script::calling();
    script.respond(&invite, "100 Trying", "", "");
    script.run(0.1);
    script.hang_up();
    script.expect("CANCEL");
    script.respond(&invite, "200 OK", "", &usual_sdp());
    script.expect("ACK");
    script.expect("BYE");
    assert!(matches!(script.ending(), Some(Ending::Unanswered(Unanswered::GivenUp, _))));
}

#[test]
fn early_media_is_played_and_acknowledged_once_and_the_input_waits_for_the_answer() {
    let (mut script, invite) = Script::calling();
    for _ in 0..2 {
        script.respond(&invite, "183 Progress", "Require: 100rel|RSeq: 7", &usual_sdp());
    }
    let prack = script.expect("PRACK");
    assert_eq!((prack.header("RAck").unwrap(), script.count("PRACK")), ("7 1 INVITE".into(), 0));
    script.respond(&prack, "200 OK", "", "");
    script.talk((PEER, 6000).into(), 1, 1.0);
    assert!(script.phone().hears(500.0) > 0.1);
    assert_eq!(script.stream(), None);
    script.respond(&invite, "200 OK", "", "");
    assert_eq!(script.stream(), Some(("192.0.2.8:6000".into(), 0, 160)));
}

#[test]
fn each_answer_is_acknowledged_along_its_route_and_a_second_phone_is_hung_up_on() {
    let (mut script, invite) = Script::calling();
    let headers =
        "Record-Route: <sip:192.0.2.21;lr>, <sip:192.0.2.20;lr>|Contact: <sip:a@192.0.2.30>";
    for _ in 0..2 {
        script.respond(&invite, "200 OK", headers, &usual_sdp());
        let ack = script.expect("ACK");
        assert_eq!(ack.headers("Route"), ["<sip:192.0.2.20;lr>", "<sip:192.0.2.21;lr>"]);
        assert_eq!(
            (ack.uri().unwrap().to_string(), script.went_to.to_string()),
            ("sip:a@192.0.2.30".into(), "192.0.2.20:5060".into())
        );
    }
    script.respond(
        &invite,
        "200 OK;tag=y",
        "Contact: <sip:b@192.0.2.31>",
        &sdp("192.0.2.31", "7000 RTP/AVP 8"),
    );
    assert_eq!(
        [script.expect("ACK").tag("To"), script.expect("BYE").tag("To")],
        [Some("y".into()), Some("y".into())]
    );
    assert_eq!(script.stream().unwrap().0, "192.0.2.8:6000");
}

#[test]
fn a_redirect_is_followed_but_gets_no_digest_and_a_circle_ends() {
    let mut script =
        Script::new(Some(CALLEE), |setup| setup.sip.account = account("sip:ana@192.0.2.8", false));
    let invite = script.expect("INVITE");
    script.respond(&invite, "302 Moved", "Contact: <sip:200@192.0.2.40>", "");
    let invite = script.expect("INVITE");
    assert_eq!(script.went_to.to_string(), "192.0.2.40:5060");
    script.respond(
        &invite,
        "401 Unauthorized",
        "WWW-Authenticate: Digest realm=\"r\", nonce=\"n\"",
        "",
    );
    assert!(script.ending().is_some() && script.count("INVITE") == 0);

    let (mut script, mut invite) = Script::calling();
    for _ in 0..15 {
        script.respond(&invite, "302 Moved", &format!("Contact: <{CALLEE}>"), "");
        invite = script.expect("INVITE");
    }
    script.respond(&invite, "302 Moved", &format!("Contact: <{CALLEE}>"), "");
    assert!(matches!(script.ending(), Some(Ending::Failed(why)) if why.contains("circles")));
}

#[test]
fn a_stale_nonce_is_answered_again_and_a_second_challenge_is_a_wrong_password() {
    let mut script =
        Script::new(Some(CALLEE), |setup| setup.sip.account = account("sip:ana@192.0.2.8", false));
    let mut invite = script.expect("INVITE");
    let challenge =
        |more| format!("Proxy-Authenticate: Digest realm=\"lab\", algorithm=SHA-256, {more}");
    let sha256 = |text: String| {
        crate::base::escape::hex(
            ring::digest::digest(&ring::digest::SHA256, text.as_bytes()).as_ref(),
        )
    };
    for (nonce, more) in [("a", "nonce=\"a\""), ("b", "nonce=\"b\", stale=true")] {
        script.respond(&invite, "407 Who", &challenge(more), "");
        invite = script.expect("INVITE");
        let right = sha256(format!(
            "{}:{nonce}:{}",
            sha256("ana:lab:open sesame".into()),
            sha256(format!("INVITE:{CALLEE}"))
        ));
        assert!(invite.header("Proxy-Authorization").unwrap().contains(&right));
    }
    script.respond(&invite, "407 Who", &challenge("nonce=\"c\""), "");
    assert!(matches!(script.ending(), Some(Ending::Failed(why)) if why.contains("wrong password")));
}

#[test]
fn a_sips_call_is_never_carried_in_the_clear() {
    let mut script = Script::new(Some("sips:100@192.0.2.8"), |_| {});
    let invite = script.expect("INVITE");
    assert!(
        invite.header("Via").unwrap().starts_with("SIP/2.0/TLS")
            && body_of(&invite).contains("RTP/SAVP")
    );
    script.respond(&invite, "200 OK", "", &usual_sdp());
    script.expect("BYE");
    assert!(
        matches!(script.ending(), Some(Ending::Failed(why)) if why.contains("does not encrypt"))
    );
    assert!(script.media.is_empty());

    let mut script = Script::new(Some("sips:100@192.0.2.8"), |_| {});
    let invite = script.expect("INVITE");
    script.respond(&invite, "302 Moved", &format!("Contact: <{CALLEE}>"), "");
    assert!(script.ending().is_some() && script.count("INVITE") == 0);
}

#[test]
fn a_call_to_which_no_sound_comes_has_failed() {
    let (mut script, invite) = Script::calling();
    script.respond(&invite, "200 OK", "", &usual_sdp());
    script.expect_within(61, "BYE");
    assert!(
        matches!(script.ending(), Some(Ending::Failed(why)) if why.contains("no sound arrived"))
    );
}

#[test]
fn keys_go_by_info_one_at_a_time_to_a_peer_without_telephone_events() {
    let mut script = Script::new(Some(CALLEE), |setup| setup.keys = "#123".into());
    let invite = script.expect("INVITE");
    script.respond(&invite, "200 OK", "", &sdp("192.0.2.8", "6000 RTP/AVP 0"));
    for (key, status) in [('#', "200 OK"), ('1', "200 OK"), ('2', "405 No")] {
        // The first copy is lost.
        let [lost, info] = [(); 2].map(|()| script.expect_within(1, "INFO"));
        assert!(
            lost.sequence() == info.sequence()
                && body_of(&info).starts_with(&format!("Signal={key}"))
        );
        script.respond(&info, status, "", "");
    }
    script.run(2.0);
    assert_eq!((script.count("INFO"), script.phone().logged("takes no keys, so 2")), (0, 1));
}

#[test]
fn sound_is_due_from_the_answer_or_the_end_of_a_hold_and_early_media_does_not_count() {
    let (mut script, invite) = Script::calling();
    script.respond(&invite, "183 Progress", "", &usual_sdp());
    script.talk((PEER, 6000).into(), 1, 0.2);
    script.run(0.1);
    script.respond(&invite, "200 OK", "", &usual_sdp());
    script.run(4.0);
    script.phone().endpoint.hang_up(Time::ZERO + std::time::Duration::from_secs(5));
    script.run(1.0);
    assert!(
        matches!(script.ending(), Some(Ending::Failed(why)) if why.contains("no sound arrived"))
    );

    let (mut script, _) = Script::answered("", &(usual_sdp() + "a=inactive\r\n"));
    script.run(31.0);
    let probe = script.expect("OPTIONS");
    script.respond(&probe, "200 OK", "", "");
    script.run(31.0);
    script.ask("UPDATE", "", &usual_sdp(), "200");
    assert!(script.stream().is_some() && script.count("BYE") == 0);
    assert_eq!([script.phone().logged("on hold"), script.phone().logged("no sound")], [1, 0]);
}
