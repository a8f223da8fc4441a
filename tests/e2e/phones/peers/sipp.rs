//! sipp's scenarios. It sends back the sound that it gets, and fails at any message that it does not expect.

use super::*;

fn start(pair: &Pair, options: &str) -> Process {
    let line = format!("sipp {options} -i 192.0.2.2 -p 5060 -mp 6000 -rtp_echo -m 1 -nostdin");
    pair.folder.start(&pair.far.runs(&line))
}

#[test]
#[ignore = "needs root"]
fn answers_as_its_own_uas() {
    let pair = Pair::new();
    let mut sipp = start(&pair, "-sn uas");
    wait_until_listening(&mut sipp, &pair.far);
    let mut conf = pair.second("");
    pair.folder.hears(0, &[0]);
    conf.interrupt();
    sipp.ends_with(0);
}

#[test]
#[ignore = "needs root"]
fn calls_as_its_own_uac() {
    let pair = Pair::new();
    let mut conf = pair.first("");
    start(&pair, "-sn uac -d 200 192.0.2.1").ends_with(0);
    conf.ends_with(0).says("In a call with sipp", 1);
}

#[test]
#[ignore = "needs root"]
fn calls_with_no_offer_and_moves_the_call_to_another_port_and_codec() {
    let pair = Pair::new();
    let mut conf = pair.first("--dump call.pcap");
    write(&pair.folder, "move.xml", include_str!("move.xml"));
    let mut sipp = start(&pair, "-sf move.xml 192.0.2.1");
    // Only the second port has an echo.
    pair.folder.hears(0, &[0]);
    conf.interrupt().says("PCMU/8000", 1);
    sipp.ends_with(0);
    let report = pair.folder.run("conf inspect call.pcap");
    assert!(report.contains("PCMA/8000"), "{report}");
}
