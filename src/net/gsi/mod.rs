//! TLS as the grid speaks it: proxy chains as client certificates, a stray byte
//! after the handshake, and no framing.

#[cfg(feature = "server")]
mod acceptor;
mod channel;
mod client_quirks;
mod connector;
pub mod locations;
mod stream;
mod tls;

#[cfg(feature = "server")]
pub use acceptor::{Acceptor, Port};
pub use channel::{Channel, ChannelError, Ending};
pub use connector::Connector;
pub use stream::Stream;
pub use tls::peer_chain;
