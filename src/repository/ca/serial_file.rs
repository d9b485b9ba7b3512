//! `certificate_serialfile`: the next serial number in hex, as MyProxy keeps it.
//!
//! The store's counter is what prevents repeats. The file can only raise it, and
//! is kept current so that MyProxy can take over again.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use openssl::bn::BigNum;

use crate::base::fair::FairSemaphore;
use crate::base::files::{self, AtPath, FileError};
use crate::config::OnlineCa;
use crate::repository::Refusal;
use crate::repository::compute_pool::off_thread;
use crate::store::Store;

/// RFC 5280 allows 20 bytes, with the sign.
const MAX_BITS: i32 = 159;
const LOCK_ATTEMPTS: usize = 250;
const LOCK_PAUSE: Duration = Duration::from_millis(20);

/// Makes this process's requests queue, where the file's lock would have them poll.
static TURNS: LazyLock<FairSemaphore> = LazyLock::new(FairSemaphore::one_at_a_time);

pub(super) async fn take_serial(store: &Store, ca: &OnlineCa) -> Result<BigNum, Refusal> {
    let _turn = TURNS.take().await;
    let file = match ca.serial_file.clone() {
        Some(path) => Some(off_thread(|| SerialFile::open(path)).await??),
        None => None,
    };
    let floor = file.as_ref().and_then(|file| file.next.as_deref());
    let serial = store.take_serial(floor, ca.serial_skip.unwrap_or(1)).await?;
    if serial.next.num_bits() > MAX_BITS {
        return Err(Refusal::internal("the CA's serial numbers have outgrown 20 bytes"));
    }
    if let Some(file) = file {
        off_thread(move || file.write(&serial.next).at(&file.path)).await??;
    }
    Ok(serial.taken)
}

/// Holds the lock that MyProxy takes, so the two can share the file.
struct SerialFile {
    path: PathBuf,
    file: File,
    next: Option<BigNum>,
}

impl SerialFile {
    fn open(path: PathBuf) -> Result<Self, FileError> {
        let mut options = File::options();
        let file = options.write(true).create(true).mode(0o600).open(&path).at(&path)?;
        lock(&file).at(&path)?;
        Ok(Self { next: read(&path)?, path, file })
    }

    /// In place, since the lock belongs to the file and its directory may be read-only.
    fn write(&self, next: &BigNum) -> io::Result<()> {
        let text = format!("{}\n", hex::encode_upper(next.to_vec()));
        self.file.write_all_at(text.as_bytes(), 0)?;
        self.file.set_len(text.len() as u64)?;
        self.file.sync_data()
    }
}

fn read(path: &Path) -> Result<Option<BigNum>, FileError> {
    parse(files::read_text(path)?.expose()).map_err(|cause| FileError::invalid(path, cause))
}

pub(in crate::repository) fn parse(text: &[u8]) -> Result<Option<BigNum>, &'static str> {
    let digits = text.trim_ascii();
    if digits.is_empty() {
        return Ok(None);
    }
    // OpenSSL would stop quietly at the first other character.
    let digits =
        Some(digits).filter(|all| all.len() <= 64 && all.iter().all(u8::is_ascii_hexdigit));
    let number = digits.and_then(|digits| BigNum::from_hex_str(str::from_utf8(digits).ok()?).ok());
    match number {
        // A serial number must be positive.
        Some(number) if number.num_bits() < MAX_BITS => {
            Ok(Some(number).filter(|n| n.num_bits() > 0))
        }
        _ => Err("it must hold one hexadecimal number below 2^158"),
    }
}

fn lock(file: &File) -> io::Result<()> {
    let whole = libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    };
    for _ in 0..LOCK_ATTEMPTS {
        match fcntl(file, FcntlArg::F_OFD_SETLK(&whole)) {
            Err(Errno::EAGAIN | Errno::EACCES) => std::thread::sleep(LOCK_PAUSE),
            other => return Ok(other.map(drop)?),
        }
    }
    Err(io::Error::other("another process keeps it locked"))
}
