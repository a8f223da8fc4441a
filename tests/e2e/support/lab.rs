//! Hosts in network namespaces of their own, joined by a bridge. No packet can leave them.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use super::{DelayLine, Folder, Process, wait_until};

pub const GROUP: &str = "226.0.0.100";

pub struct Host {
    holder: Process,
    pub address: String,
}

pub enum Nat {
    /// As at home: only answers come in, and ports are chosen at random.
    Masquerade,
    /// As at a cloud provider. `mapped_ports` is an nftables map from outer ports to inner ones.
    OneToOne { mapped_ports: &'static str },
}

impl Host {
    /// A host with nothing but loopback.
    pub fn alone() -> Self {
        let folder = Folder::new();
        let holder = folder.start("unshare --net sleep 1200");
        wait_until("the namespace exists", || holder.status("Name:") == "sleep");
        let host = Self { holder, address: "127.0.0.1".into() };
        host.ip("link set lo up");
        host
    }

    /// `line`, as a command that runs on this host.
    pub fn runs(&self, line: &str) -> String {
        format!("nsenter --net --target {} {line}", self.holder.child.id())
    }

    /// Runs `work` in a thread whose sockets are this host's.
    pub fn inside(&self, work: impl FnOnce() + Send) {
        let namespace = fs::File::open(format!("/proc/{}/ns/net", self.holder.child.id())).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                nix::sched::setns(namespace, nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
                work();
            });
        });
    }

    pub fn ip(&self, arguments: &str) {
        Folder::new().run(&self.runs(&format!("ip {arguments}")));
    }

    pub fn nft(&self, commands: &str) {
        Folder::new().run(&self.runs(&format!("nft {commands}")));
    }

    /// Makes this host a router, and returns the host behind it.
    pub fn behind(&self, nat: Nat) -> Self {
        let inner = Self { address: "10.0.0.2".into(), ..Self::alone() };
        let folder = Folder::new();
        // A link-local address is then usable at once.
        inner.inside(|| fs::write("/proc/sys/net/ipv6/conf/default/accept_dad", "0").unwrap());
        self.inside(|| fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap());
        self.ip(&format!(
            "link add inner up type veth peer name lab netns {}",
            inner.holder.child.id()
        ));
        self.ip("address add 10.0.0.1/24 dev inner");
        inner.ip("address add 10.0.0.2/24 dev lab");
        inner.ip("link set lab up");
        inner.ip("route add default via 10.0.0.1");
        let (inward, outward) = match nat {
            Nat::Masquerade => (String::new(), "masquerade random"),
            Nat::OneToOne { mapped_ports } => (
                format!(
                    "iif lab meta l4proto {{ tcp, udp }} dnat to 10.0.0.2 : th dport map {{ {mapped_ports} }}; \
                     iif lab dnat to 10.0.0.2;"
                ),
                "masquerade",
            ),
        };
        let rules = format!(
            "table ip nat {{ chain in {{ type nat hook prerouting priority dstnat; {inward} }}; \
             chain out {{ type nat hook postrouting priority srcnat; oif lab {outward}; }}; }}"
        );
        fs::write(folder.path("rules"), rules).unwrap();
        folder.run(&self.runs("nft -f rules"));
        inner.wait_until_settled();
        inner
    }

    /// Plugs a new cable between this host, as 192.0.2.2, and `other`, as 192.0.2.1.
    pub fn plug_into(&self, other: &Self) {
        self.ip(&format!("link add lab type veth peer name lab netns {}", other.holder.child.id()));
        for (host, n) in [(other, 1), (self, 2)] {
            host.ip(&format!("address add 192.0.2.{n}/24 dev lab"));
            host.ip("link set lab up");
            host.ip("route add 224.0.0.0/4 dev lab");
        }
    }

    /// The link-local address comes a second or two late, and Chromium then aborts what it is loading.
    fn wait_until_settled(&self) {
        let folder = Folder::new();
        let show = "ip -6 address show dev lab scope link -tentative";
        wait_until("the link has settled", || folder.run(&self.runs(show)).contains("fe80:"));
    }

    pub fn go_down(&self, length: Duration) {
        self.ip("link set lab down");
        sleep(length);
        self.ip("link set lab up");
        self.ip("route add 224.0.0.0/4 dev lab");
    }

    pub fn move_to(&self, address: &str) {
        self.ip("-4 address flush dev lab");
        self.ip(&format!("address add {address}/24 dev lab"));
        self.ip("route replace 224.0.0.0/4 dev lab");
    }

    /// As a firewall would, for `udp`, `tcp` or both with a comma between.
    pub fn drop_incoming(&self, protocols: &str) {
        let chain = format!(
            "{{ type filter hook input priority 0; meta l4proto {{ {protocols} }} drop; }}"
        );
        self.nft(&format!("add table inet wall; add chain inet wall in {chain}"));
    }

    pub fn first(&self, folder: &Folder, options: &str) -> Process {
        folder.ready(&self.runs(&format!("conf first {options}")))
    }
}

/// Host n is 192.0.2.n and 2001:db8::n, on its interface `lab`.
pub struct Lab<const N: usize> {
    pub hosts: [Host; N],
    pub switch: Host,
}

impl<const N: usize> Lab<N> {
    pub fn new() -> Self {
        let switch = Host::alone();
        switch.ip("link add name switch up type bridge mcast_snooping 0");
        let hosts: [Host; N] = std::array::from_fn(|index| {
            let n = index + 1;
            let host = Host::alone();
            switch.ip(&format!(
                "link add port{n} up master switch type veth peer name lab netns {}",
                host.holder.child.id()
            ));
            host.ip(&format!("address add 192.0.2.{n}/24 dev lab"));
            host.ip(&format!("address add 2001:db8::{n}/64 dev lab nodad"));
            host.ip("link set lab up");
            host.ip("route add 224.0.0.0/4 dev lab");
            Host { address: format!("192.0.2.{n}"), ..host }
        });
        let folder = Folder::new();
        let forwarding = switch.runs("bridge link");
        wait_until("the switch forwards", || {
            folder.run(&forwarding).matches("forwarding").count() == N
        });
        hosts.iter().for_each(Host::wait_until_settled);
        Self { hosts, switch }
    }

    /// Delays each packet to and from the host at `index`, for as long as the result lives.
    pub fn delay(&self, index: usize, one_way: Duration) -> DelayLine {
        let folder = Folder::new();
        let port = format!("port{}", index + 1);
        // The line copies frames as they are, so their checksums must be complete.
        for host in &self.hosts {
            folder.run(&host.runs("ethtool --offload lab tx off"));
        }
        self.switch.ip(&format!("link set {port} nomaster"));
        self.switch.ip("link add slow up master switch type veth peer name line");
        self.switch.ip("link set line up");
        let forwarding = self.switch.runs("bridge link show dev slow");
        wait_until("the switch forwards", || folder.run(&forwarding).contains("forwarding"));
        let mut line = None;
        self.switch.inside(|| line = Some(DelayLine::between([&port, "line"], one_way)));
        line.unwrap()
    }

    /// The host at `index` is cut off, with no sign of that at its own interface.
    pub fn partition(&self, index: usize, length: Duration) {
        self.switch.ip(&format!("link set port{} nomaster", index + 1));
        sleep(length);
        self.switch.ip(&format!("link set port{} master switch", index + 1));
    }
}
