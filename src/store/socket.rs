//! The admin socket, through which a running server lends its database.
//!
//! Only one process can open sled. The socket carries the [`Backend`] calls and
//! nothing else, so an admin command runs the same code whether or not a server
//! is up, and no passphrase or unsealed record ever crosses it.
//!
//! A message is a four-byte big-endian length and a postcard value.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use nix::unistd::geteuid;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Mutex;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::backend::{Backend, Change, Page, RowKey, Snapshot};
use super::{Store, StoreError};
use crate::base::files::{AtPath, FileError};

const FILE_NAME: &str = "admin.sock";
/// A command and a server from different releases must not misread each other.
const VERSION: u32 = 3;
/// A page of the largest rows.
const MAX_MESSAGE: u32 = 128 << 20;
const MAX_CONNECTIONS: usize = 32;
const ANSWER_TIME: Duration = Duration::from_secs(120);

/// The files that the server was started with, so that commands need not be told again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServerPaths {
    pub config: PathBuf,
    pub seal_key: PathBuf,
    pub trust_directory: PathBuf,
    pub host_certificate: PathBuf,
    pub host_key: PathBuf,
    /// `https://NAME:PORT`, if that port is on.
    pub https_origin: Option<String>,
    /// A server that has not been restarted since an upgrade may send none.
    #[serde(deserialize_with = "or_none")]
    pub voms_directory: Option<PathBuf>,
}

fn or_none<'de, D: serde::Deserializer<'de>>(field: D) -> Result<Option<PathBuf>, D::Error> {
    Ok(Option::deserialize(field).unwrap_or_default())
}

#[derive(Serialize, Deserialize)]
enum Call {
    Get(RowKey),
    Scan {
        prefix: RowKey,
        after: RowKey,
        limit: usize,
    },
    Commit(Vec<Change>),
    /// A connection has one snapshot, which ends with it.
    Snapshot,
    NextPage,
}

/// A socket's path may be about 100 bytes. This one is short whatever the
/// directory's is, and holds while the returned handle is open.
fn short_path(directory: &Path) -> io::Result<(File, PathBuf)> {
    let handle = File::open(directory)?;
    let path = format!("/proc/self/fd/{}/{FILE_NAME}", handle.as_raw_fd());
    Ok((handle, path.into()))
}

/// Its file is removed when it is dropped.
pub struct AdminSocket {
    listener: UnixListener,
    path: PathBuf,
    backend: Arc<dyn Backend>,
}

impl AdminSocket {
    /// Holding `store` open shows that any socket already there is a dead server's.
    pub fn bind(directory: &Path, store: &Store) -> Result<Self, FileError> {
        let path = directory.join(FILE_NAME);
        let _ = fs::remove_file(&path);
        let (_handle, short) = short_path(directory).at(directory)?;
        let listener = UnixListener::bind(short).at(&path)?;
        fs::set_permissions(&path, Permissions::from_mode(0o600)).at(&path)?;
        Ok(Self { listener, path, backend: Arc::clone(&store.backend) })
    }

    /// `on_change` is called after each write.
    pub async fn serve(self, paths: ServerPaths, on_change: impl Fn() + Clone + Send + 'static) {
        let mut connections = JoinSet::new();
        loop {
            while connections.try_join_next().is_some() {}
            if connections.len() >= MAX_CONNECTIONS {
                connections.join_next().await;
            }
            match self.listener.accept().await {
                // The modes of the directory and the socket already keep others out.
                Ok((stream, _))
                    if stream
                        .peer_cred()
                        .is_ok_and(|peer| [0, geteuid().as_raw()].contains(&peer.uid())) =>
                {
                    connections.spawn(answer(
                        stream,
                        Arc::clone(&self.backend),
                        paths.clone(),
                        on_change.clone(),
                    ));
                }
                Ok(_) => tracing::warn!("refused another account on the admin socket"),
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

impl Drop for AdminSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

async fn answer(
    mut stream: UnixStream,
    backend: Arc<dyn Backend>,
    paths: ServerPaths,
    on_change: impl Fn(),
) -> io::Result<()> {
    fn portable<T>(outcome: Result<T, StoreError>) -> Result<T, String> {
        outcome.map_err(|error| error.to_string())
    }
    send(&mut stream, &VERSION).await?;
    send(&mut stream, &paths).await?;
    let mut snapshot = Err("no snapshot was begun".to_owned());
    loop {
        match receive(&mut stream).await? {
            Call::Get(key) => send(&mut stream, &portable(backend.get(key).await)).await?,
            Call::Scan { prefix, after, limit } => {
                send(&mut stream, &portable(backend.scan(prefix, after, limit).await)).await?;
            }
            Call::Snapshot => {
                snapshot = portable(backend.snapshot().await);
                send(&mut stream, &snapshot.as_ref().map(drop).map_err(String::clone)).await?;
            }
            Call::NextPage => {
                let page = match &mut snapshot {
                    Ok(snapshot) => portable(snapshot.next_page().await),
                    Err(cause) => Err(cause.clone()),
                };
                send(&mut stream, &page).await?;
            }
            Call::Commit(changes) => {
                let outcome = backend.commit(changes).await;
                on_change();
                send(&mut stream, &portable(outcome)).await?
            }
        }
    }
}

/// A running server's database.
pub(super) struct RemoteBackend {
    connection: Mutex<Option<UnixStream>>,
    directory: PathBuf,
}

impl RemoteBackend {
    /// `None` if no server is running on `directory`.
    pub async fn connect(directory: &Path) -> Result<Option<(Self, ServerPaths)>, StoreError> {
        let attempt = async {
            let (_handle, short) = short_path(directory)?;
            let mut stream = UnixStream::connect(short).await?;
            if receive::<u32>(&mut stream).await? != VERSION {
                return Err(io::Error::other(
                    "the running server is another release of Procura; restart it",
                ));
            }
            let paths = receive(&mut stream).await?;
            Ok((Self { connection: Some(stream).into(), directory: directory.into() }, paths))
        };
        match within_time(attempt).await {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused
                ) =>
            {
                Ok(None)
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                let cause = "Permission denied; run this with sudo, or as the server's account";
                Ok(Err(io::Error::new(error.kind(), cause)).at(&directory.join(FILE_NAME))?)
            }
            outcome => Ok(Some(outcome.at(&directory.join(FILE_NAME))?)),
        }
    }

    async fn call<T: DeserializeOwned>(&self, call: Call) -> Result<T, StoreError> {
        let mut connection = self.connection.lock().await;
        let outcome: io::Result<Result<T, String>> = within_time(async {
            // Put back only after a whole answer, so that no call can read another's.
            let mut stream = connection.take().ok_or(io::ErrorKind::NotConnected)?;
            send(&mut stream, &call).await?;
            let answer = receive(&mut stream).await?;
            *connection = Some(stream);
            Ok(answer)
        })
        .await;
        let answer = outcome.map_err(|error| {
            StoreError::Unavailable(format!("the server stopped answering: {error}"))
        })?;
        answer.map_err(StoreError::Reported)
    }
}

#[async_trait]
impl Backend for RemoteBackend {
    async fn get(&self, key: RowKey) -> Result<Option<Vec<u8>>, StoreError> {
        self.call(Call::Get(key)).await
    }

    async fn scan(&self, prefix: RowKey, after: RowKey, limit: usize) -> Result<Page, StoreError> {
        self.call(Call::Scan { prefix, after, limit }).await
    }

    async fn commit(&self, changes: Vec<Change>) -> Result<bool, StoreError> {
        self.call(Call::Commit(changes)).await
    }

    async fn snapshot(&self) -> Result<Box<dyn Snapshot>, StoreError> {
        let connected = Self::connect(&self.directory).await?;
        let (own, _) =
            connected.ok_or_else(|| StoreError::unavailable("the server has stopped"))?;
        own.call::<()>(Call::Snapshot).await?;
        Ok(Box::new(own))
    }
}

#[async_trait]
impl Snapshot for RemoteBackend {
    async fn next_page(&mut self) -> Result<Page, StoreError> {
        self.call(Call::NextPage).await
    }
}

async fn within_time<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(ANSWER_TIME, work).await?
}

async fn send(stream: &mut UnixStream, value: &impl Serialize) -> io::Result<()> {
    let message = postcard::to_stdvec(value).map_err(io::Error::other)?;
    stream.write_u32(message.len().try_into().map_err(io::Error::other)?).await?;
    stream.write_all(&message).await
}

async fn receive<T: DeserializeOwned>(stream: &mut UnixStream) -> io::Result<T> {
    let length = stream.read_u32().await?;
    if length > MAX_MESSAGE {
        return Err(io::Error::other("a message is larger than 128 MiB"));
    }
    let mut message = vec![0; length as usize];
    stream.read_exact(&mut message).await?;
    postcard::from_bytes(&message).map_err(io::Error::other)
}
