//! One connection to a server whose name has been checked.

use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{Address, Client, Error};
use crate::clock::Timestamp;
use crate::gsi::Channel;
use crate::protocol::frame::{REPLY_START, Shape};
use crate::protocol::{Reply, Request};
use crate::secret::Secret;

const MAX_MESSAGE: usize = 1 << 20;

pub(super) struct Session(Channel);

impl Client {
    /// Sends `request` and leaves the rest to `converse`, all within the time-out.
    pub(super) async fn exchange<T>(
        &self,
        request: &Request,
        converse: impl AsyncFnOnce(&mut Session) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let request = request.encode().map_err(|error| Error::Invalid(error.to_string()))?;
        let whole = async {
            let mut session = self.connect_to_any().await?;
            session.send(b"0").await?;
            session.send(request.expose()).await?;
            converse(&mut session).await
        };
        timeout(self.timeout, whole).await.map_err(|_| Error::TimedOut)?
    }

    async fn connect_to_any(&self) -> Result<Session, Error> {
        let mut failures = Vec::new();
        for server in self.servers.iter() {
            match self.connect(server).await {
                Err(Error::Connection(cause)) => {
                    failures.push(format!("cannot connect to {server}: {cause}"))
                }
                settled => return settled,
            }
        }
        Err(Error::Connection(failures.join("\n")))
    }

    async fn connect(&self, server: &Address) -> Result<Session, Error> {
        let socket = TcpStream::connect((server.host.as_str(), server.port)).await;
        let socket = socket.and_then(|socket| socket.set_nodelay(true).map(|()| socket));
        let socket = socket.map_err(|error| Error::Connection(error.to_string()))?;
        let channel = self.connector.connect(socket, &server.host).await?;

        let untrusted =
            |cause: String| Error::UntrustedServer(format!("{server} is not trusted: {cause}"));
        let chain = channel.peer_chain().map_err(|error| untrusted(error.to_string()))?;
        let chain = chain.ok_or_else(|| untrusted("it has no certificate".into()))?;
        let chain = self
            .trust
            .verify(&chain, Timestamp::now())
            .map_err(|error| untrusted(error.to_string()))?;
        if !chain.names_host(&server.host) {
            return Err(untrusted(format!("its certificate is for \"{}\"", chain.identity())));
        }
        Ok(Session(channel))
    }
}

impl Session {
    pub async fn send(&mut self, message: &[u8]) -> Result<(), Error> {
        Ok(self.0.send(message).await?)
    }

    /// A message that is not a reply. A server that fails sends its error in that place.
    pub async fn receive(&mut self, shape: Shape) -> Result<Secret, Error> {
        let message = self.0.receive(shape, MAX_MESSAGE).await?;
        if message.expose().starts_with(REPLY_START) {
            return Err(unexpected(Reply::parse(message.expose())?));
        }
        Ok(message)
    }

    pub async fn expect_ok(&mut self) -> Result<(), Error> {
        match Reply::parse(self.0.receive(Shape::Reply, MAX_MESSAGE).await?.expose())? {
            Reply::Ok => Ok(()),
            other => Err(unexpected(other)),
        }
    }
}

fn unexpected(reply: Reply) -> Error {
    match reply {
        Reply::Error(lines) => Error::Refused(lines.iter().map(ToString::to_string).collect()),
        _ => Error::bad_reply("it is not what the protocol has next"),
    }
}
