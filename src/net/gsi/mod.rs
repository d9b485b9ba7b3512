//! TLS as the grid speaks it: proxy chains as client certificates, a stray byte
//! after the handshake, and no framing.

mod channel;
mod habits;
pub mod locations;
mod stream;
mod tls;

pub use channel::{Channel, ChannelError, Ending};
pub use stream::Stream;
pub use tls::{Acceptor, Connector, Port, peer_chain};
