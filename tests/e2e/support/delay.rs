//! A long cable between two interfaces of a namespace. Not every kernel has netem.

use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use nix::libc::ETH_P_ALL;
use socket2::{Domain, Protocol, Socket, Type};

const ARP: [u8; 2] = [8, 6];

/// Passes frames on until it is dropped.
pub struct DelayLine {
    has_ended: Arc<AtomicBool>,
}

impl DelayLine {
    /// The interfaces are those of the calling thread's namespace.
    pub fn between(interfaces: [&str; 2], one_way: Duration) -> Self {
        let line = Self { has_ended: Arc::default() };
        let [near, far] = interfaces.map(open);
        line.forward(&near, &far, one_way);
        line.forward(&far, &near, one_way);
        line
    }

    fn forward(&self, from: &Arc<Socket>, to: &Arc<Socket>, delay: Duration) {
        let (queue, queued) = mpsc::channel::<(Instant, Vec<u8>)>();
        let [from, at_once, later] = [from, to, to].map(Arc::clone);
        let has_ended = self.has_ended.clone();
        spawn(move || {
            let mut buffer = [0; 2048];
            while !has_ended.load(Ordering::Relaxed) {
                let Ok(size) = (&*from).read(&mut buffer) else { continue };
                // On a real path, ARP is between neighbours only.
                if buffer[12..14] == ARP {
                    let _counts_as_lost = (&*at_once).write(&buffer[..size]);
                } else {
                    queue.send((Instant::now() + delay, buffer[..size].to_vec())).unwrap();
                }
            }
        });
        spawn(move || {
            for (due, frame) in queued {
                sleep(due.saturating_duration_since(Instant::now()));
                let _counts_as_lost = (&*later).write(&frame);
            }
        });
    }
}

impl Drop for DelayLine {
    fn drop(&mut self) {
        self.has_ended.store(true, Ordering::Relaxed);
    }
}

fn open(interface: &str) -> Arc<Socket> {
    let all_frames = Protocol::from(i32::from((ETH_P_ALL as u16).to_be()));
    let socket = Socket::new(Domain::PACKET, Type::RAW, Some(all_frames)).unwrap();
    let entries = nix::ifaddrs::getifaddrs().unwrap();
    let link = entries
        .filter(|entry| entry.interface_name == interface)
        .find_map(|entry| entry.address?.as_link_addr().copied());
    nix::sys::socket::bind(socket.as_raw_fd(), &link.unwrap()).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    socket.into()
}
