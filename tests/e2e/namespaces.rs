//! Calls between hosts, and multicast. These need root, to make network namespaces.

use crate::call::exchange;
use crate::support::*;

fn call(near: &Host, first: &str, far: &Host, second: &str) -> [Process; 2] {
    let start_first =
        |folder: &Folder, options: &str| near.first(folder, &format!("{first} {options}"));
    exchange(8000, start_first, &far.runs(&format!("conf second {second}")))
}

#[test]
#[ignore = "needs root"]
fn ipv6_carries_unicast_and_multicast() {
    let Lab { hosts: [near, far], .. } = &Lab::new();
    call(near, "", far, "[2001:db8::1]:5004 -p6000");
    call(near, "-mff15::100 --interface lab", far, "ff15::100 --interface lab");
}

#[test]
#[ignore = "needs root"]
fn one_host_calls_itself_by_group_and_by_address() {
    let Lab { hosts: [host], .. } = &Lab::new();
    for (first, second) in [("-m226.0.0.100", GROUP), ("", &host.address)] {
        assert!(call(host, first, host, second).iter().all(|end| end.stderr().is_empty()));
    }
}

#[test]
#[ignore = "needs root"]
fn a_host_with_no_network_keeps_the_group_to_itself() {
    let host = Host::alone();
    let ends = call(&host, "-m226.0.0.100", &host, GROUP);
    assert!(ends.iter().all(|end| end.stderr().contains("--interface")));
    let folder = Folder::new();
    folder
        .start(&host.runs(&format!("conf second 192.0.2.1 {QUIET}")))
        .fails_with(1, &["cannot reach 192.0.2.1"]);
    folder
        .start(&host.runs(&format!("conf second nobody.invalid {QUIET}")))
        .fails_with(1, &["nobody.invalid"]);
    folder
        .start(&host.runs(&format!("conf first -m{GROUP} --interface eth9")))
        .fails_with(1, &["eth9", "lo"]);
}

#[test]
#[ignore = "needs root"]
fn the_interface_stands_in_for_a_route_and_ttl_0_stays_home() {
    let Lab { hosts: [near, far], .. } = &Lab::new();
    let folder = Folder::new();
    [near, far].iter().for_each(|host| host.ip("route del 224.0.0.0/4"));
    call(near, "-m226.0.0.100 --interface lab", far, "226.0.0.100 --interface 192.0.2.2");

    let options = format!("-m{GROUP} --interface lab -c {QUIET}");
    let mut away = near.first(&folder, &options);
    let mut home = far.first(&folder, &options);
    folder.run(
        &far.runs(&format!("conf second {GROUP} --interface lab --ttl 0 --duration 0.5 {QUIET}")),
    );
    assert!(!home.ends_with(0).marks("+").is_empty() && away.interrupt().marks("+").is_empty());
}

#[test]
#[ignore = "needs root"]
fn another_group_on_the_same_port_is_not_heard() {
    let Lab { hosts: [near, far], .. } = &Lab::new();
    let folder = Folder::new();
    let [mut ours, mut theirs] =
        [100, 101].map(|n| near.first(&folder, &format!("-m226.0.0.{n} -c {QUIET}")));
    folder.run(&far.runs(&format!("conf second 226.0.0.101 --duration 0.5 {QUIET}")));
    assert!(!theirs.ends_with(0).marks("+").is_empty());
    assert!(
        ours.interrupt().stdout().ends_with(" 0  datagrams ignored\n")
            && ours.marks("+").is_empty()
    );
}

#[test]
#[ignore = "needs root"]
fn tshark_dissects_a_whole_call() {
    let Lab { hosts: [near, far], .. } = &Lab::new();
    let folder = Folder::new();
    let mut capture = folder.start(&near.runs("dumpcap -q -i lab -f udp -w call.pcapng"));
    wait_until("the capture runs", || capture.stderr().contains("File:"));
    let ends = call(near, "-m226.0.0.100 --name Ana", far, GROUP);
    let fields = |filter: &str, field: &str| {
        let line = format!(
            "tshark -r call.pcapng -d udp.port==5004,rtp -d udp.port==5005,rtcp -Y {filter} -T fields -e {field}"
        );
        let mut tshark = folder.start(&line);
        tshark.child.wait().unwrap();
        tshark.stdout().lines().map(String::from).collect::<Vec<_>>()
    };
    wait_until("both goodbyes are captured", || fields("rtcp.pt==203", "ip.src").len() == 2);
    capture.interrupt();

    assert_eq!(
        fields("_ws.malformed||_ws.expert.severity>=warning||!(rtp||rtcp)", "frame.number"),
        [""; 0]
    );
    for (end, (ssrc, to)) in ends.iter().zip([(0, &far.address[..]), (1, GROUP)]) {
        let sequences =
            fields(&format!("rtp.ssrc=={ssrc}&&ip.dst=={to}&&udp.srcport==5004"), "rtp.seq");
        assert!(sequences.iter().cloned().eq((0..end.marks(".").len()).map(|n| n.to_string())));
        let types =
            fields(&format!("rtcp.senderssrc=={ssrc}&&ip.dst=={to}&&udp.srcport==5005"), "rtcp.pt");
        let (last, earlier) = types.split_last().unwrap();
        assert!(
            last == "200,202,203" && earlier.iter().all(|types| types == "200,202"),
            "{types:?}"
        );
        assert_eq!(types.len(), end.marks(">").len());
    }
}
