use super::*;

#[test]
fn the_answer_has_the_peers_numbers_and_packet_time_and_declines_video() {
    let offer = sdp(
        "192.0.2.8",
        "6000 RTP/AVP 18 98 0 97|a=rtpmap:98 PCMA/8000|a=rtpmap:97 telephone-event/8000|a=ptime:30|m=video 6002 RTP/AVP 31",
    );
    let (mut script, answer) = Script::answered("", &offer);
    assert!(
        body_of(&answer).contains("m=audio 5004 RTP/AVP 98 97\r\n")
            && body_of(&answer).ends_with("m=video 0 RTP/AVP 31\r\n")
    );
    assert_eq!(script.stream(), Some(("192.0.2.8:6000".into(), 98, 240)));
}

#[test]
fn an_invite_with_no_offer_gets_one_and_a_lost_ack_has_it_repeated() {
    let mut script = Script::new(None, |_| {});
    let offer = script.ask("INVITE", "", "", "200");
    assert!(body_of(&offer).contains("RTP/AVP 111 9 8 0 101 102"));
    script.to = offer.header("To").unwrap();
    script.run(4.0);
    assert_eq!((script.count("200"), script.media.len()), (3, 0));
    script.acknowledge(&usual_sdp());
    assert_eq!(script.stream(), Some(("192.0.2.8:6000".into(), 0, 160)));
    script.run(9.0);
    assert_eq!(script.count("200"), 0);
}

#[test]
fn the_callers_sound_is_heard_although_its_ack_is_late_and_a_strangers_is_not() {
    let mut script = Script::new(None, |_| {});
    script.ask("INVITE", "", &usual_sdp(), "200");
    script.talk(([192, 0, 2, 66], 6000).into(), 2, 0.2);
    assert_eq!(script.stream(), None);
    script.talk((PEER, 6000).into(), 1, 0.7);
    assert!(script.phone().hears(500.0) > 0.1 && script.stream().is_some());
    script.expect_within(32, "BYE");
}

#[test]
fn a_hold_stops_the_sound_and_a_new_offer_moves_it() {
    let (mut script, _) = Script::answered("", &usual_sdp());
    script.talk((PEER, 6000).into(), 1, 1.0);
    for hold in [
        usual_sdp() + "a=sendonly\r\n",
        usual_sdp() + "a=inactive\r\n",
        sdp("0.0.0.0", "6000 RTP/AVP 0"),
    ] {
        let answer = script.ask("INVITE", "", &hold, "200");
        script.acknowledge("");
        assert!(!body_of(&answer).contains("a=send") && script.stream().is_none(), "{hold}");
    }
    script.ask("UPDATE", "", &sdp("192.0.2.50", "7000 RTP/AVP 8 0"), "200");
    assert_eq!(script.stream(), Some(("192.0.2.50:7000".into(), 8, 160)));
    for ssrc in [2, 3] {
        script.talk(([192, 0, 2, 50], 7000).into(), ssrc, 0.6);
        assert!(script.phone().hears(500.0) > 0.1, "{ssrc}");
    }
    script.ask("INVITE", "", &sdp("192.0.2.50", "7000 RTP/AVP 18"), "488");
    assert!(script.stream().is_some());
    script.ask("BYE", "", "", "200");
    assert_eq!(script.ending(), Some(Ending::PeerLeft));
    assert_eq!([script.phone().logged("on hold"), script.phone().logged("off hold")], [1, 1]);
}

#[test]
fn sound_goes_back_to_where_it_comes_from_but_never_to_a_stranger() {
    let (mut script, _) = Script::answered("", &sdp("10.0.0.8", "6000 RTP/AVP 0"));
    script.talk((PEER, 31_000).into(), 1, 0.2);
    assert_eq!(script.stream().unwrap().0, "192.0.2.8:31000");
    script.talk(([192, 0, 2, 66], 6000).into(), 2, 1.0);
    assert_eq!(script.stream().unwrap().0, "192.0.2.8:31000");
    assert!(script.phone().hears(500.0) < 0.01);
}

#[test]
fn a_session_is_refreshed_for_an_hour_and_ends_when_the_refresher_stops() {
    let held = usual_sdp() + "a=inactive\r\n";
    // Returns how many refreshes there were.
    let stay = |script: &mut Script, seconds: u32| {
        let mut refreshes = 0;
        for _ in 0..seconds / 10 {
            script.run(10.0);
            while let Some(probe) = script.take("OPTIONS") {
                script.respond(&probe, "200 OK", "", "");
            }
            if let Some(update) = script.take("UPDATE") {
                script.count("UPDATE");
                script.respond(&update, "200 OK", "Session-Expires: 900;refresher=uac", "");
                refreshes += 1;
            }
        }
        refreshes
    };
    let (mut script, answer) =
        Script::answered("Supported: timer|Session-Expires: 900|Allow: UPDATE", &held);
    assert_eq!(answer.header("Session-Expires").unwrap(), "900;refresher=uas");
    assert_eq!((stay(&mut script, 3600), script.count("BYE")), (8, 0));

    let (mut script, _) =
        Script::answered("Supported: timer|Session-Expires: 90;refresher=uac", &held);
    stay(&mut script, 50);
    script.ask("UPDATE", "Supported: timer|Session-Expires: 90;refresher=uac", "", "200");
    stay(&mut script, 50);
    assert_eq!(script.count("BYE"), 0);
    script.expect_within(11, "BYE");
}

#[test]
fn a_peer_that_has_gone_without_a_bye_is_given_up() {
    let (mut script, _) = Script::answered("", &usual_sdp());
    script.talk((PEER, 6000).into(), 1, 0.2);
    script.run(65.0);
    assert!(matches!(script.ending(), Some(Ending::Failed(why)) if why.contains("gone without")));
}

#[test]
fn what_conf_does_not_do_is_refused_with_its_status() {
    let (mut script, _) = Script::answered("", &usual_sdp());
    script.ask(
        "INFO",
        "Content-Type: application/dtmf-relay",
        "Signal=11\r\nDuration=100\r\n",
        "200",
    );
    assert_eq!(script.phone().logged("Bo pressed #"), 1);
    assert!(
        script.ask("REFER", "Refer-To: <sip:1@192.0.2.9>", "", "405").has_word("Allow", "INVITE")
    );
    script.call_id = "other".into();
    script.ask("BYE", "", "", "481");
    script.to = "<sip:conf@192.0.2.1>".into();
    for (method, headers, status) in [
        ("REGISTER", "", "405"),
        ("MESSAGE", "", "405"),
        ("SUBSCRIBE", "", "405"),
        ("DANCE", "", "501"),
        ("OPTIONS", "", "200"),
        ("INVITE", "Require: replaces", "420"),
        ("INVITE", "Supported: timer|Session-Expires: 10", "422"),
        ("INVITE", "", "486"),
    ] {
        script.ask(method, headers, "", status);
    }
    assert!(script.stream().is_some());
}

#[test]
fn a_flood_of_invites_keeps_nobody_out_and_disturbs_no_call() {
    let mut script = Script::new(None, |_| {});
    let flood = |script: &mut Script, first: u32| {
        let kept = (script.source, script.call_id.clone(), script.to.clone());
        script.to = "<sip:conf@192.0.2.1>".into();
        for n in first..first + 2000 {
            script.source = ([198, 51, 100, (n % 200) as u8], 5060).into();
            script.call_id = n.to_string();
            script.request("INVITE", "", &usual_sdp());
            script.run(0.001);
        }
        (script.source, script.call_id, script.to) = kept;
    };
    flood(&mut script, 0);
    assert!(script.media.is_empty());
    script.run(1.0);
    script.sent.clear();
    script.request("INVITE", "", &usual_sdp());
    script.run(0.01);
    let answer = script.sent.iter().find(|(_, message)| message.call_id() == "c").unwrap();
    script.to = answer.1.header("To").unwrap();
    script.acknowledge("");
    script.media.clear();
    let sequence = script.sequence;
    flood(&mut script, 2000);
    let sound = script.media.iter().filter(|it| it.to == Route::media((PEER, 6000).into()));
    assert!((99..=101).contains(&sound.count()));
    script.sequence = sequence;
    script.request("BYE", "", "");
    assert_eq!(script.ending(), Some(Ending::PeerLeft));
}

/// `scripts/setup test-all` unpacks the messages.
#[test]
fn rfc_4475s_messages_get_the_responses_that_it_asks_for() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/target/servers/rfc4475");
    let mut statuses = std::collections::BTreeMap::new();
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let mut script = Script::new(None, |_| {});
        let to = Route { port: Port::Sip(SipTransport::Udp), remote: (OWN, 5060).into() };
        script.world.inject(&Datagram {
            from: script.source,
            to,
            bytes: std::fs::read(&path).unwrap(),
        });
        script.run(0.1);
        let status = script.sent.pop_front().and_then(|(_, response)| response.status());
        statuses.insert(path.file_stem().unwrap().to_str().unwrap().to_owned(), status);
        script.run(70.0);
        assert!(
            script.media.iter().all(|it| Packet::parse(&it.bytes).is_err())
                && script.ending().is_none(),
            "{path:?}"
        );
    }
    for (names, allowed) in [
        (
            "esc01 longreq lwsdisp semiuri transports zeromf badbranch inv2543 sdp01",
            &[Some(200)][..],
        ),
        ("wsinv", &[Some(481)]),
        ("intmeth esc02", &[Some(501)]),
        ("escnull dblreq mpart01 cparam01 cparam02 regaut01 regescrt unksm2", &[Some(405)]),
        ("unkscm novelsc", &[Some(416)]),
        ("bext01", &[Some(420)]),
        ("invut", &[Some(415)]),
        ("badvers", &[Some(505), None]),
        ("unreason noreason bigcode bcast scalarlg", &[None]),
        (
            "badinv01 clerr ncl scalar02 quotbal ltgtruri lwsruri lwsstart trws mismatch01 mismatch02 insuf multi01 mcl01 baddn",
            &[Some(400), None],
        ),
    ] {
        for name in names.split(' ') {
            assert!(allowed.contains(&statuses[name]), "{name} in {statuses:?}");
        }
    }
}
