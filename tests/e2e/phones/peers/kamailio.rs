//! Kamailio as registrar and proxy at 192.0.2.1, with a door's phone behind a NAT.

use std::os::unix::fs::PermissionsExt;

use super::*;

const PASSWORD: &str = "open sesame";

struct Exchange {
    folder: Folder,
    kamailio: Process,
    public: Host,
    _router: Host,
    private: Host,
}

impl Exchange {
    /// `algorithm` is that of its digests.
    fn start(algorithm: &str) -> Self {
        let Pair { folder, near: public, far: router } = Pair::new();
        let private = router.behind(Nat::Masquerade);
        let config = include_str!("kamailio.cfg").replace("ALGORITHM", &format!("{algorithm:?}"));
        write(&folder, "kamailio.cfg", &config);
        write(&folder, "password", PASSWORD);
        fs::set_permissions(folder.path("password"), PermissionsExt::from_mode(0o600)).unwrap();
        // Its workers end with their namespace.
        let line = "unshare --pid --kill-child kamailio -DD -E -Y . -w . -f kamailio.cfg";
        let mut kamailio = folder.start(&public.runs(line));
        wait_until_listening(&mut kamailio, &public);
        Self { folder, kamailio, public, _router: router, private }
    }

    fn call_door(&self, options: &str) -> Process {
        self.folder.start(
            &self.public.runs(&format!(
                "conf second sip:door@192.0.2.1 --account sip:ana@192.0.2.1 {options}"
            )),
        )
    }
}

fn call_a_registered_door(algorithm: &str, door_options: &str) {
    let exchange = Exchange::start(algorithm);
    let folder = &exchange.folder;
    let mut door = exchange.private.first(
        folder,
        &format!(
            "--account sip:door@192.0.2.1 --password-file password --sip --stay \
             --dump door.pcap --stats door.json {} {door_options}",
            voice(0)
        ),
    );
    door.says("Registered as sip:door@192.0.2.1", 1);
    let mut caller = exchange.call_door(&format!("--password-file password {}", voice(1)));
    folder.each_hears_the_others(&[0, 1]);
    door.interrupt();
    caller.ends_with(0);
    exchange.kamailio.says("BYE is relayed", 1);
    exchange
        .call_door(&format!("--password-file password {QUIET}"))
        .fails_with(1, &["no such number", "404"]);

    let files = ["door.pcap", "door.json"]
        .map(|name| String::from_utf8_lossy(&fs::read(folder.path(name)).unwrap()).into_owned());
    assert!(files[0].contains("Authorization: Digest"));
    let printed = [door.stdout(), door.stderr(), caller.stdout(), caller.stderr()];
    assert!(!files.iter().chain(&printed).any(|text| text.contains(PASSWORD)));
}

#[test]
#[ignore = "needs root"]
fn reaches_a_door_behind_nat_over_udp_until_it_exits() {
    call_a_registered_door("MD5", "");
}

#[test]
#[ignore = "needs root"]
fn reaches_a_door_behind_nat_over_tcp_until_it_exits() {
    call_a_registered_door("SHA-256", "--tcp");
}

#[test]
#[ignore = "needs root"]
fn refuses_a_wrong_password() {
    let Exchange { folder, private, .. } = &Exchange::start("MD5");
    for command in ["first --sip", "second sip:ana@192.0.2.1"] {
        let line = private.runs(&format!("conf {command} --account sip:door@192.0.2.1 {QUIET}"));
        let mut conf = Process::start(folder.command(&line).env("CONF_SIP_PASSWORD", "barley"));
        conf.fails_with(1, &["wrong password"]);
        assert!(!(conf.stdout() + &conf.stderr()).contains("barley"));
    }
}
