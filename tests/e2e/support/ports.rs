//! Loopback ports that no other test can be given.

use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

/// Bound but not listening, so it refuses connections. A peer that is told the port may listen on it.
pub fn reserve_port() -> (Socket, SocketAddr) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, address)
}
