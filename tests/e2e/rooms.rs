//! Several rooms on one port.
