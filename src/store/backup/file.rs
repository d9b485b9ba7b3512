//! The backup file. Its rows are the database's own, still sealed.
//!
//! ```text
//! "procura backup\n" | format (1) | key id (16) | time (8)
//! for each row:  n (4) | row key (n) | m (4) | row (m)
//! 0 (4) | tag (32) | checksum (32)
//! ```
//!
//! The checksum is the SHA-256 of all before it, and needs no key. The tag is an
//! HMAC of the SHA-256 of all before it, so no row can be left out or swapped for an older one.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::base::clock::Timestamp;
use crate::base::files::{AtPath, FileError};
use crate::store::backend::{PAGE_BYTES, Page, Snapshot};
use crate::store::{SealKey, StoreError};

const MAGIC: &[u8; 15] = b"procura backup\n";
const FORMAT: u8 = 1;
/// Far above any row, so that a damaged length cannot exhaust memory.
const MAX_FIELD_BYTES: u32 = 64 << 20;

pub(in crate::store) struct Writer<'a> {
    out: BufWriter<&'a File>,
    digest: Sha256,
}

impl<'a> Writer<'a> {
    pub fn begin(file: &'a File, key: &SealKey, taken: Timestamp) -> io::Result<Self> {
        let mut writer =
            Self { out: BufWriter::with_capacity(1 << 16, file), digest: Sha256::new() };
        writer
            .write(&[MAGIC, &[FORMAT][..], key.id().as_bytes(), &taken.0.to_be_bytes()].concat())?;
        Ok(writer)
    }

    pub fn row(&mut self, key: &[u8], sealed: &[u8]) -> io::Result<()> {
        self.field(key)?;
        self.field(sealed)
    }

    pub fn finish(mut self, key: &SealKey) -> io::Result<()> {
        self.field(&[])?;
        self.write(&key.backup_tag(&self.digest.clone().finalize()))?;
        self.out.write_all(&self.digest.finalize())?;
        self.out.flush()
    }

    fn field(&mut self, bytes: &[u8]) -> io::Result<()> {
        let length = u32::try_from(bytes.len()).ok().filter(|&length| length <= MAX_FIELD_BYTES);
        let length = length.ok_or_else(|| io::Error::other("a row is larger than 64 MiB"))?;
        self.write(&length.to_be_bytes())?;
        self.write(bytes)
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.digest.update(bytes);
        self.out.write_all(bytes)
    }
}

/// A file that should be a backup. It is held open, so it can be read again by another account.
pub struct BackupFile {
    file: File,
    path: PathBuf,
}

impl BackupFile {
    pub fn open(path: &Path) -> Result<Self, FileError> {
        if !path.metadata().at(path)?.is_file() {
            return Err(FileError::invalid(path, "a backup must be a regular file"));
        }
        Ok(Self { file: File::open(path).at(path)?, path: path.into() })
    }

    /// Whether it is empty or begins as a backup does, so that nothing else is lost with it.
    pub fn may_be_replaced(&self) -> Result<bool, FileError> {
        let mut start = Vec::new();
        (&self.file).take(MAGIC.len() as u64).read_to_end(&mut start).at(&self.path)?;
        Ok(MAGIC.starts_with(&start))
    }

    /// Starts from the beginning.
    pub(in crate::store) fn read<'a>(&'a self, key: &'a SealKey) -> Result<Reader<'a>, StoreError> {
        (&self.file).rewind().at(&self.path)?;
        let mut reader = Reader {
            input: BufReader::with_capacity(1 << 16, &self.file),
            path: &self.path,
            digest: Sha256::new(),
            key,
            taken: Timestamp(0),
            has_ended: false,
        };
        if reader.array()? != *MAGIC {
            return Err(reader.fault("this is not a Procura backup"));
        }
        let [format] = reader.array()?;
        if format != FORMAT {
            return Err(reader.fault(format_args!(
                "the backup has format {format}: it is damaged, or needs a newer Procura"
            )));
        }
        let id = reader.array::<16>()?;
        if id != key.id().as_bytes() {
            return Err(reader.fault(format_args!(
                "wrong seal key: the backup needs key {}, and this is key {}; name that one with --key",
                id.escape_ascii(),
                key.id()
            )));
        }
        reader.taken = Timestamp(i64::from_be_bytes(reader.array()?));
        Ok(reader)
    }
}

/// Nothing that it yields can be trusted until it has yielded the empty page.
pub(in crate::store) struct Reader<'a> {
    input: BufReader<&'a File>,
    path: &'a Path,
    digest: Sha256,
    key: &'a SealKey,
    pub taken: Timestamp,
    has_ended: bool,
}

impl Reader<'_> {
    fn check_end(&mut self) -> Result<(), StoreError> {
        let expected_tag = self.key.backup_tag(&self.digest.clone().finalize());
        let tag = self.array::<32>()?;
        let expected_checksum: [u8; 32] = self.digest.clone().finalize().into();
        if self.array()? != expected_checksum {
            Err(self.fault("the backup is damaged: its checksum is wrong"))
        } else if !bool::from(tag.ct_eq(&expected_tag)) {
            Err(self.fault("the backup was altered by somebody without its seal key"))
        } else if self.input.read(&mut [0]).at(self.path)? != 0 {
            Err(self.fault("the backup is damaged: something follows its end"))
        } else {
            Ok(())
        }
    }

    fn field(&mut self) -> Result<Vec<u8>, StoreError> {
        let length = u32::from_be_bytes(self.array()?);
        if length > MAX_FIELD_BYTES {
            return Err(self.fault("the backup is damaged: a row has an impossible length"));
        }
        let mut bytes = vec![0; length as usize];
        self.fill(&mut bytes).map(|()| bytes)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], StoreError> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).map(|()| bytes)
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<(), StoreError> {
        match self.input.read_exact(bytes) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                return Err(self.fault("the backup is truncated or damaged: it ends too soon"));
            }
            read => read.at(self.path)?,
        }
        self.digest.update(bytes);
        Ok(())
    }

    fn fault(&self, cause: impl ToString) -> StoreError {
        FileError::invalid(self.path, cause).into()
    }
}

#[async_trait]
impl Snapshot for Reader<'_> {
    async fn next_page(&mut self) -> Result<Page, StoreError> {
        let (mut page, mut bytes) = (Page::new(), 0);
        while !self.has_ended && bytes < PAGE_BYTES {
            let key = self.field()?;
            if key.is_empty() {
                self.check_end()?;
                self.has_ended = true;
            } else {
                let sealed = self.field()?;
                bytes += key.len() + sealed.len();
                page.push((key, sealed));
            }
        }
        Ok(page)
    }
}
