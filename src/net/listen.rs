//! Binds the sockets that HTTP is served on.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener},
};

use anyhow::Context;
use socket2::{Domain, Socket, Type};

const BACKLOG: i32 = 1024;

/// With no `host`, listens on every address: IPv6 and IPv4, or IPv4 alone where the kernel has no IPv6.
pub fn listen(host: Option<&str>, port: u16) -> anyhow::Result<TcpListener> {
    let listener = match host.map(|host| host.trim_matches(['[', ']'])) {
        Some(host) => TcpListener::bind((host, port)),
        None => dual_stack(port).or_else(|error| match error.kind() {
            io::ErrorKind::AddrInUse => Err(error),
            _ => TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)),
        }),
    };
    let address = host.map_or_else(|| format!("port {port}"), |host| format!("HOST {host} and port {port}"));
    let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

fn dual_stack(port: u16) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::IPV6, Type::STREAM, None)?;
    // The default depends on a sysctl.
    socket.set_only_v6(false)?;
    socket.set_reuse_address(true)?;
    socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, port)).into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}
