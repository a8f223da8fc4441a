//! A server behind NAT or a reverse proxy, with visitors behind NATs of their own.
