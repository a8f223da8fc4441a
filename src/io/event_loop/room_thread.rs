//! A further thread of a server: the same loop, with whole rooms and no sockets.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::{io, process, thread};

use super::EventLoop;
use super::network::Sockets;
use crate::endpoint::driver::{Absent, Driver, Io};
use crate::endpoint::room::{Shard, ShardEndpoint, Wake};
use crate::io::net::Transport;

/// The thread lasts as long as the process.
pub(crate) fn spawn_room_thread(front: &EventLoop, number: usize) -> io::Result<Arc<Shard>> {
    let mut event_loop = EventLoop { clock: front.clock, ..EventLoop::new()? };
    let wake = |of: &EventLoop| -> Wake {
        let waker = of.waker().clone();
        Box::new(move || drop(waker.wake()))
    };
    let shard = Shard::new(wake(&event_loop), wake(front));
    let mut endpoint = ShardEndpoint::new(shard.clone());
    thread::Builder::new().name(format!("rooms-{number}")).spawn(move || {
        let mut io = Io {
            network: &mut Sockets::new(Transport::default(), None),
            input: &mut Absent,
            output: &mut Absent,
            observer: &mut Absent,
        };
        let run = || event_loop.run(&mut Driver::default(), &mut endpoint, &mut io);
        let _only_a_fault_ends_it = catch_unwind(AssertUnwindSafe(run));
        // Its rooms would stay silent for good. A supervisor can start the server again.
        process::exit(1);
    })?;
    Ok(shard)
}
