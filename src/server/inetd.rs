//! What a server does when inetd has started it for one connection. Many processes cannot share the store.

use std::io::stdin;
use std::net::TcpStream;
use std::os::fd::AsFd;
use std::time::Duration;

use socket2::SockRef;

use super::Options;
use super::reload::Loaded;
use crate::net::gsi::{Channel, Port};
use crate::protocol::Reply;
use crate::protocol::frame::Shape;

pub const ADVICE: &str = "running from inetd is not supported: remove myproxy from inetd, xinetd or its socket unit, and start myproxy-server as a service";
const FOR_THE_CLIENT: &str = "This server is started by inetd, which Procura does not support.\nIts administrator must start it as a service.";
const CLIENT_TIME: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 1 << 20;

/// A local socket does not count: ssh and other programs give those to whatever they start.
pub fn has_started_us() -> bool {
    SockRef::from(&stdin()).local_addr().is_ok_and(|address| address.as_socket().is_some())
}

/// Clients read an error only over TLS, and once they have sent their request.
pub async fn tell_the_client(options: &Options) -> Result<(), Box<dyn std::error::Error>> {
    let socket = TcpStream::from(stdin().as_fd().try_clone_to_owned()?);
    socket.peer_addr().and(socket.set_nonblocking(true))?;
    let (acceptor, socket) =
        (Loaded::new(options)?.acceptor, tokio::net::TcpStream::from_std(socket)?);
    let exchange = async {
        let mut client = Channel::new(acceptor.accept(socket, Port::MyProxy, |_| Ok(())).await?);
        client.receive(Shape::Byte, 1).await?;
        client.receive(Shape::Request, MAX_REQUEST_BYTES).await?;
        client.send(&Reply::error(FOR_THE_CLIENT).encode()).await?;
        client.close().await;
        Ok(())
    };
    tokio::time::timeout(CLIENT_TIME, exchange).await?
}
