use super::*;

fn pair(change: impl Fn(&mut PhoneSetup)) -> World {
    let mut world = World::default();
    add_phone(&mut world, OWN, Some(CALLEE), change);
    add_phone(&mut world, PEER, None, |_| {});
    world[0].tone = (410.0, LEVEL);
    world[1].tone = (930.0, LEVEL);
    world
}

#[test]
fn each_codec_carries_sound_and_keys_both_ways_with_srtp_or_without() {
    for (format, requires_srtp) in
        CODECS.into_iter().flat_map(|format| [(format, false), (format, true)])
    {
        let mut world = pair(|setup| {
            setup.sip.formats = vec![format];
            setup.sip.requires_srtp = requires_srtp;
            setup.keys = "11,#".into();
        });
        world.tap = Some(Vec::new());
        world.run(1.0);
        world[1].command(Time::ZERO, Command::PressKeys("7".into()));
        world.run(2.0);
        assert!(
            world[0].hears(930.0) > 0.1 && world[1].hears(410.0) > 0.1,
            "{format} {requires_srtp}"
        );
        let secrecy = if requires_srtp { "encrypted" } else { "not encrypted" };
        assert_eq!(
            world[0].log(),
            [format!("In a call with 100 ({CALLEE}): {format}, {secrecy}"), "100 pressed 7".into()]
        );
        assert_eq!(world[1].log()[1..], ["conf pressed 1", "conf pressed 1", "conf pressed #"]);
        let has_cname = |it: &Datagram| {
            it.to.port == Port::Control && it.bytes.windows(5).any(|text| text == b"phone")
        };
        assert_eq!(world.tap.iter().flatten().any(has_cname), !requires_srtp);
        assert_eq!([0, 1].map(|node| world[node].endpoint.diagnosis()), [None, None]);
    }
}

#[test]
fn calls_begin_and_end_with_a_fifth_of_all_datagrams_lost() {
    for seed in 0..20 {
        let mut world = pair(|setup| {
            setup.sip.formats = vec![Format::PCMU];
            setup.keys = "123".into();
        });
        for node in 0..2 {
            let impairment =
                Impairment { loss: 0.2, seed: 2 * seed + node as u64, ..Impairment::default() };
            world[node].link = Emulator::new(impairment);
        }
        world.run(20.0);
        assert!(world[0].hears(930.0) > 0.05 && world[1].hears(410.0) > 0.05, "{seed}");
        assert_eq!(world[1].logged("pressed"), 3, "{seed}");
        world[0].host.driver.switches.has_quit = true;
        world.run(70.0);
        assert!(
            world[0].endpoint.ending() == Some(&Ending::HungUp) && world[1].endpoint.is_over(),
            "{seed}"
        );
    }
}
