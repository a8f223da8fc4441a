//! The real binary, over real sockets. `scripts/test` installs the programs that these tests use.

mod call;
mod captures;
mod command_line;
mod conferences;
mod control;
mod diagnosis;
mod files;
mod grading;
#[cfg(feature = "web")]
mod hosting;
mod library;
mod library_calls;
mod live_view;
mod music;
mod namespaces;
mod outside_readers;
mod package;
mod peers;
#[cfg(feature = "sip")]
mod phones;
mod pipes;
mod private;
mod released;
mod rooms;
mod service;
mod stay;
mod stress;
#[allow(dead_code, unused_imports, reason = "shared with the sound tests")]
mod support;
mod tcp;
#[cfg(feature = "web")]
mod web;
