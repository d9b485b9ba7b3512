//! Reaching the first server of the list that answers.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use nix::errno::Errno;
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::address::Address;
use super::{Client, Error};
use crate::net::gsi::{Channel, ChannelError, Stream, peer_chain};
use crate::pki::Chain;

const HEAD_START: Duration = Duration::from_millis(250);

/// A finished handshake with a server that is not yet trusted.
pub(super) struct Reached {
    pub server: Address,
    pub channel: Channel,
    pub chain: Chain,
}

fn shown_by(server: &Address, chain: Result<Option<Chain>, impl ToString>) -> Result<Chain, Error> {
    let unreadable = |cause: String| {
        Error::UntrustedServer(format!("the server {server} is not trusted: {cause}"))
    };
    let chain = chain.map_err(|error| unreadable(error.to_string()))?;
    chain.ok_or_else(|| unreadable("it has no certificate".into()))
}

/// On a thread of its own: a look-up cannot be cancelled, and the runtime's threads serve the disk.
async fn resolve(Address { host, port }: &Address) -> io::Result<Vec<SocketAddr>> {
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(vec![(address, *port).into()]);
    }
    let (name, (sender, found)) = ((host.clone(), *port), oneshot::channel());
    std::thread::Builder::new().spawn(move || sender.send(name.to_socket_addrs()))?;
    Ok(found.await.map_err(io::Error::other)??.collect())
}

/// For the server's own connections, which go to the first address that takes them.
pub(crate) async fn dial(host: &str, port: u16) -> io::Result<TcpStream> {
    let addresses = resolve(&Address { host: host.trim_matches(['[', ']']).into(), port }).await?;
    let socket = TcpStream::connect(&addresses[..]).await?;
    socket.set_nodelay(true).map(|()| socket)
}

impl Client {
    pub(super) async fn reach_any(&self) -> Result<Reached, Error> {
        let (mut headings, mut failures) = (Vec::new(), Vec::new());
        for (untried, server) in (0..self.servers.len() as u32).rev().zip(self.servers.iter()) {
            let allowed = if untried == 0 {
                Duration::MAX
            } else {
                self.patience.min(self.timeout / self.servers.len() as u32)
            };
            let mut heading = format!("Unknown host \"{}\"", server.host);
            let cause = match timeout(allowed, self.reach(server, &mut heading)).await {
                Ok(Err(Error::Connection(cause))) => cause,
                Ok(settled) => return settled,
                Err(_) => format!("it did not answer within {allowed:.0?}"),
            };
            headings.push(heading);
            failures.push(format!("cannot connect to {server}: {cause}"));
        }
        Err(Error::Connection([headings, failures].concat().join("\n")))
    }

    /// Keeps in `heading` what the stock clients say of a failure at the stage that is reached.
    async fn reach(&self, server: &Address, heading: &mut String) -> Result<Reached, Error> {
        let failed = |error: io::Error| Error::Connection(error.to_string());
        let addresses = resolve(server).await.map_err(failed)?;
        let tried = addresses.iter().map(|each| format!("{}:{}", each.ip(), each.port()));
        let lines =
            tried.chain([server.host.clone()]).map(|each| format!("Unable to connect to {each}"));
        *heading = lines.collect::<Vec<_>>().join("\n");
        let socket = self.first_to_answer(addresses).await.map_err(|error| {
            heading.extend(
                error.raw_os_error().map(|code| format!("\n{}", Errno::from_raw(code).desc())),
            );
            failed(error)
        })?;
        *heading = "Error authenticating:".into();
        let channel = self
            .connector
            .connect(socket, &server.host)
            .await
            .map_err(|error| self.blame(error))?;
        let chain = shown_by(server, channel.peer_chain())?;
        Ok(Reached { server: server.clone(), channel, chain })
    }

    /// Plain TLS to the first server, through `tunnel` if there is one. Waits for the disk.
    pub(crate) async fn verified_stream(&self, tunnel: Option<TcpStream>) -> Result<Stream, Error> {
        let server = self.servers.first().ok_or(Error::Invalid("no server is named".into()))?;
        let (stream, chain) = self.unverified_stream(server, tunnel).await?;
        let (client, server) = (self.clone(), server.clone());
        crate::client::off_thread(move || client.check_server(&server, &chain)).await?;
        Ok(stream)
    }

    pub(super) async fn unverified_stream(
        &self,
        server: &Address,
        tunnel: Option<TcpStream>,
    ) -> Result<(Stream, Chain), Error> {
        let unreachable = |error| Error::Connection(format!("cannot connect to {server}: {error}"));
        let socket = match tunnel {
            Some(socket) => socket,
            None => {
                let addresses = resolve(server).await.map_err(unreachable)?;
                self.first_to_answer(addresses).await.map_err(unreachable)?
            }
        };
        let stream = self.connector.handshake(socket, &server.host).await?;
        let chain = shown_by(server, peer_chain(stream.ssl()))?;
        Ok((stream, chain))
    }

    /// The C server refuses a client's certificate with a bare TLS alert.
    fn blame(&self, error: ChannelError) -> Error {
        let text = error.to_string();
        let alert = [
            "unknown ca",
            "certificate expired",
            "certificate revoked",
            "bad certificate",
            "certificate unknown",
        ]
        .into_iter()
        .find(|alert| text.contains(&format!("alert {alert}")));
        match self.identity.as_ref().zip(alert) {
            Some((own, alert)) => Error::IdentityRefused(format!(
                "the server refused your certificate, \"{}\" ({alert})\n\
                 Check it with `procura inspect`, and ask the server's administrator whether its CA is trusted there.",
                own.identity()
            )),
            None => error.into(),
        }
    }

    /// As in RFC 8305: the families take turns, and each address gets a head start on the next.
    async fn first_to_answer(&self, addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
        let preferred = addresses.first().map(SocketAddr::is_ipv6);
        let (first, second): (Vec<_>, Vec<_>) =
            addresses.into_iter().partition(|each| Some(each.is_ipv6()) == preferred);
        let pairs =
            (0..first.len().max(second.len())).flat_map(|at| [first.get(at), second.get(at)]);
        let mut untried = pairs.flatten().copied().collect::<Vec<_>>().into_iter();
        let connect = |address| async move {
            timeout(self.patience, self.socket_for(address)?.connect(address)).await?
        };
        let (mut attempts, mut failure) =
            (FuturesUnordered::new(), io::Error::other("its name has no address"));
        loop {
            attempts.extend(untried.next().map(connect));
            let head_start = if untried.len() > 0 { HEAD_START } else { Duration::MAX };
            match timeout(head_start, attempts.next()).await {
                Ok(Some(Ok(socket))) => return socket.set_nodelay(true).map(|()| socket),
                Ok(Some(Err(error))) => failure = error,
                Ok(None) => return Err(failure),
                Err(_) => {}
            }
        }
    }

    /// Some sites' firewalls let out only a range of ports.
    fn socket_for(&self, address: SocketAddr) -> io::Result<TcpSocket> {
        let (socket, any): (_, IpAddr) = match address {
            SocketAddr::V4(_) => (TcpSocket::new_v4()?, Ipv4Addr::UNSPECIFIED.into()),
            SocketAddr::V6(_) => (TcpSocket::new_v6()?, Ipv6Addr::UNSPECIFIED.into()),
        };
        match self
            .local_ports
            .clone()
            .map(|mut ports| ports.any(|port| socket.bind((any, port).into()).is_ok()))
        {
            Some(false) => Err(io::Error::other("no local port is free in MYPROXY_TCP_PORT_RANGE")),
            _ => Ok(socket),
        }
    }
}

#[cfg(test)]
mod tests {
    use socket2::{Domain, Socket, Type};

    use super::*;

    #[tokio::test]
    async fn an_address_that_drops_connections_does_not_hold_up_the_next() {
        // The kernel ignores whoever comes to a full queue.
        let silent = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        silent.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
        silent.listen(0).unwrap();
        let silent = silent.local_addr().map(|at| (silent, at.as_socket().unwrap())).unwrap();
        let _queued = std::net::TcpStream::connect(silent.1).unwrap();
        let live = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let live_address = live.local_addr().unwrap();

        let mut client = Client::builder("localhost").build().unwrap();
        client.patience = Duration::from_secs(3600);
        let race = client.first_to_answer(vec![silent.1, live_address]);
        let socket = timeout(Duration::from_secs(60), race).await.unwrap().unwrap();
        assert_eq!(socket.peer_addr().unwrap(), live_address);
    }
}
