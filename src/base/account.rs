//! Root acting for a service's account, since files that stayed root's would lock the service out.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;
use std::sync::OnceLock;

use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;
use nix::unistd::{
    Gid, Uid, User, getegid, geteuid, getgrouplist, setegid, seteuid, setgid, setgroups, setuid,
};

static ASSUMED: OnceLock<String> = OnceLock::new();

/// The account that root has become, for an error that would otherwise puzzle root.
pub fn assumed() -> Option<&'static str> {
    ASSUMED.get().map(String::as_str).filter(|_| !geteuid().is_root())
}

/// Any account but root's, of which only root can get one of these.
#[derive(Clone)]
pub struct Account {
    pub name: String,
    user: Uid,
    group: Gid,
}

impl Account {
    pub fn owning(path: &Path) -> Option<Self> {
        let found = fs::metadata(path).ok()?;
        let user = Uid::from_raw(found.uid());
        // The account's own group if it has one: the directory's may well be root's.
        let known = User::from_uid(user).ok().flatten().map(|it| (it.name, it.gid));
        let (name, group) = known.unwrap_or_else(|| (user.to_string(), found.gid().into()));
        Self::unless_root(name, user, group)
    }

    pub fn named(name: &str) -> Option<Self> {
        let User { name, uid, gid, .. } = User::from_name(name).ok()??;
        Self::unless_root(name, uid, gid)
    }

    fn unless_root(name: String, user: Uid, group: Gid) -> Option<Self> {
        (geteuid().is_root() && !user.is_root()).then_some(Self { name, user, group })
    }

    /// For good.
    pub fn assume(&self) -> io::Result<()> {
        self.join_groups()?;
        Ok(setgid(self.group).and_then(|()| setuid(self.user))?)
    }

    /// Until the result is dropped.
    pub fn assume_for_now(&self) -> io::Result<Acting> {
        let acting = Acting(getegid());
        self.join_groups()?;
        Ok(setegid(self.group).and_then(|()| seteuid(self.user)).map(|()| acting)?)
    }

    /// As systemd does.
    fn join_groups(&self) -> io::Result<()> {
        ASSUMED.get_or_init(|| self.name.clone());
        Ok(setgroups(&getgrouplist(&CString::new(&*self.name)?, self.group)?)?)
    }

    pub fn receive(&self, file: &File) -> io::Result<()> {
        fchown(file, Some(self.user.as_raw()), Some(self.group.as_raw()))
    }

    /// Hands over a file that root has put in one of this account's own directories.
    ///
    /// The account controls that directory, so no link there may lead to another of root's files.
    pub fn adopt(&self, directory: &Path, name: &Path) -> io::Result<()> {
        let directory =
            File::options().read(true).custom_flags(OFlag::O_DIRECTORY.bits()).open(directory)?;
        if directory.metadata()?.uid() != self.user.as_raw() {
            return Ok(());
        }
        let flags = OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
        let file = File::from(openat(&directory, name, flags, Mode::empty())?);
        let found = file.metadata()?;
        // One that the account can read already may be root's on purpose.
        let is_stray = found.uid() == 0 && found.mode() & 0o077 == 0;
        if found.is_file() && found.nlink() == 1 && is_stray { self.receive(&file) } else { Ok(()) }
    }
}

pub struct Acting(Gid);

impl Drop for Acting {
    fn drop(&mut self) {
        // If this fails, so does whatever needed root.
        let _ = seteuid(Uid::from_raw(0)).and_then(|()| setegid(self.0));
    }
}
