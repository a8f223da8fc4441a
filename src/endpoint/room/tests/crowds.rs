//! Rooms with open microphones, personal mixes and more work than the server can do.
