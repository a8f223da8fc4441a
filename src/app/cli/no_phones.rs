//! Takes the place of `phones.rs` in a build without SIP.

use std::net::SocketAddr;

use super::Failure;
use super::args::{First, Second, Serve};
use crate::app::control::Control;
use crate::app::ui::Console;
use crate::io::event_loop::{EventLoop, Gateway};

fn refuse<T>() -> Result<T, Failure> {
    Err(Failure::Usage("telephones need a conf that was built with the feature `sip`".into()))
}

pub(super) fn first(_: &First, _: &mut Console) -> Result<(), Failure> {
    refuse()
}

pub(super) fn second(_: &Second, _: &str, _: &mut Console) -> Result<(), Failure> {
    refuse()
}

pub(super) fn gateway(
    _: &Serve,
    _: &mut Control,
    _: &EventLoop,
    _: &mut Console,
) -> Result<(Box<dyn Gateway>, SocketAddr), Failure> {
    refuse()
}
