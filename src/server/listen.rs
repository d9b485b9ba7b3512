//! Listening sockets.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

use super::StartError;
use super::workers::Workers;
use crate::net::gsi::Port;

/// The kernel lowers this to its own limit.
const BACKLOG: i32 = 4096;
/// Lets descriptors come free, instead of spinning on the same error.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

/// One listener for each address of `host`, all on one port.
pub(super) fn bind(host: Option<&str>, mut port: u16) -> Result<Vec<TcpListener>, StartError> {
    let failed = |error| {
        StartError::Listen(format!("{} port {port}", host.unwrap_or("every address")), error)
    };
    let Some(host) = host else {
        let listener =
            bind_one((Ipv6Addr::UNSPECIFIED, port).into()).or_else(|error| match error.kind() {
                io::ErrorKind::AddrInUse => Err(error),
                _ => bind_one((Ipv4Addr::UNSPECIFIED, port).into()),
            });
        return Ok(vec![listener.map_err(failed)?]);
    };
    let mut addresses: Vec<_> =
        (host.trim_matches(['[', ']']), port).to_socket_addrs().map_err(failed)?.collect();
    addresses.sort();
    addresses.dedup();

    let mut listeners = Vec::new();
    for address in addresses.iter().map(SocketAddr::ip) {
        match bind_one((address, port).into()) {
            Ok(listener) => {
                port = listener.local_addr()?.port();
                listeners.push(listener);
            }
            // `localhost` names ::1 even where IPv6 is off.
            Err(error)
                if address.is_ipv6()
                    && !listeners.is_empty()
                    && error.kind() != io::ErrorKind::AddrInUse => {}
            Err(error) => {
                return Err(StartError::Listen(
                    SocketAddr::from((address, port)).to_string(),
                    error,
                ));
            }
        }
    }
    Ok(listeners)
}

fn bind_one(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

pub(super) async fn accept_all(listener: TcpListener, port: Port, workers: Arc<Workers>) {
    loop {
        let accepted = listener.accept().await.and_then(|(socket, peer)| {
            // Replies are several small records, which must not wait for each other.
            socket.set_nodelay(true)?;
            Ok((socket.into_std()?, peer))
        });
        match accepted {
            Ok((socket, peer)) => workers.serve(port, socket, peer.ip().to_canonical()),
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}
