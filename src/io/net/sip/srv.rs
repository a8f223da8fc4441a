//! Looks up SRV records (RFC 2782), which the system's resolver does not give. It blocks.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, TYPE};

use crate::endpoint::random_bytes;

const DNS_PORT: u16 = 53;
const PATIENCE: Duration = Duration::from_secs(1);
const MAX_QUERIES: usize = 3;
const MAX_TARGETS: usize = 8;

/// Returns the hosts and the ports of a service, in the order in which to try them. `None` if no
/// name server has answered.
pub(super) fn look_up(service: &str) -> Option<Vec<(String, u16)>> {
    let settings = std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
    let server = |line: &str| line.trim().strip_prefix("nameserver")?.trim().parse::<IpAddr>().ok();
    let servers = Vec::from_iter(settings.lines().filter_map(server));
    servers
        .iter()
        .cycle()
        .take(MAX_QUERIES)
        .find_map(|&server| ask((server, DNS_PORT).into(), service))
}

fn ask(server: SocketAddr, service: &str) -> Option<Vec<(String, u16)>> {
    let mut query = Packet::new_query(u16::from_be_bytes(random_bytes().ok()?));
    query.set_flags(PacketFlag::RECURSION_DESIRED);
    query.questions.push(Question::new(
        Name::new(service).ok()?,
        TYPE::SRV.into(),
        CLASS::IN.into(),
        false,
    ));
    let socket = UdpSocket::bind(if server.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).ok()?;
    socket.connect(server).and_then(|()| socket.set_read_timeout(Some(PATIENCE))).ok()?;
    socket.send(&query.build_bytes_vec().ok()?).ok()?;
    let mut buffer = [0; 4096];
    let size = socket.recv(&mut buffer).ok()?;
    let reply = Packet::parse(&buffer[..size]).ok().filter(|reply| reply.id() == query.id())?;
    let mut random = fastrand::Rng::with_seed(u64::from_be_bytes(random_bytes().ok()?));
    // Sorting by an exponential variate draws each record first in proportion to its weight.
    let mut drawn = Vec::from_iter(reply.answers.iter().filter_map(|answer| match &answer.rdata {
        RData::SRV(srv) => Some((srv, -random.f64().ln() / (f64::from(srv.weight) + 0.01))),
        _ => None,
    }));
    drawn.sort_by(|(a, draw_a), (b, draw_b)| {
        a.priority.cmp(&b.priority).then(draw_a.total_cmp(draw_b))
    });
    Some(
        drawn.iter().take(MAX_TARGETS).map(|(srv, _)| (srv.target.to_string(), srv.port)).collect(),
    )
}

#[cfg(test)]
mod tests {
    use simple_dns::ResourceRecord;
    use simple_dns::rdata::SRV;

    use super::*;

    #[test]
    fn records_come_by_priority() {
        let server = UdpSocket::bind("127.0.0.1:0").unwrap();
        let address = server.local_addr().unwrap();
        std::thread::spawn(move || {
            let mut buffer = [0; 512];
            while let Ok((size, from)) = server.recv_from(&mut buffer) {
                let mut reply = Packet::parse(&buffer[..size]).unwrap().into_reply();
                for (priority, target) in [(20, "spare.example"), (10, "main.example")] {
                    let srv = SRV {
                        priority,
                        weight: 5,
                        port: 5000 + priority,
                        target: Name::new(target).unwrap(),
                    };
                    let name = reply.questions[0].qname.clone();
                    reply.answers.push(ResourceRecord::new(name, CLASS::IN, 60, RData::SRV(srv)));
                }
                server.send_to(&reply.build_bytes_vec_compressed().unwrap(), from).unwrap();
            }
        });
        let found = (0..30).find_map(|_| ask(address, "_sip._udp.example")).unwrap();
        assert_eq!(found, [("main.example".into(), 5010), ("spare.example".into(), 5020)]);
    }
}
