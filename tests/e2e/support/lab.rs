//! Hosts in network namespaces of their own, joined by a bridge. No packet can leave them.

use std::thread::sleep;
use std::time::Duration;

use super::{Folder, Process, wait_until};

pub const GROUP: &str = "226.0.0.100";

pub struct Host {
    holder: Process,
    pub address: String,
}

impl Host {
    /// A host with nothing but loopback.
    pub fn alone() -> Self {
        let folder = Folder::new();
        let holder = folder.start("unshare --net sleep 600");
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
        let namespace =
            std::fs::File::open(format!("/proc/{}/ns/net", self.holder.child.id())).unwrap();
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
        Folder::new()
            .run(&self.runs(&format!("nft add table inet wall; add chain inet wall in {chain}")));
    }

    pub fn first(&self, folder: &Folder, options: &str) -> Process {
        folder.ready(&self.runs(&format!("conf first {options}")))
    }
}

/// Host n is 192.0.2.n and 2001:db8::n, on its interface `lab`.
pub struct Lab<const N: usize> {
    pub hosts: [Host; N],
    switch: Host,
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

    /// The host at `index` is cut off, with no sign of that at its own interface.
    pub fn partition(&self, index: usize, length: Duration) {
        self.switch.ip(&format!("link set port{} nomaster", index + 1));
        sleep(length);
        self.switch.ip(&format!("link set port{} master switch", index + 1));
    }
}
