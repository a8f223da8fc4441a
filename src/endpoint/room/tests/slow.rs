//! Rooms on paths with a long round trip.
