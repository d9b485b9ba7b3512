//! Checking a password with Linux-PAM, which is loaded only if a site asks for it.
#![expect(unsafe_code, reason = "PAM is a C library with a callback")]

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::ptr;
use std::sync::LazyLock;

use libloading::Library;
use nix::libc;

use super::secret::Secret;

const SUCCESS: c_int = 0;
const CONVERSATION_ERROR: c_int = 19;
/// Results that blame the installation: open, symbol, service, memory, no authentication
/// service, abort, unknown module. "System error" is not one: it is how `pam_exec` says no.
const FAULTS: [c_int; 7] = [1, 2, 3, 5, 9, 26, 28];
const SILENT: c_int = 0x8000;
const DISALLOW_NULL_PASSWORD: c_int = 1;
const PROMPT_ECHO_OFF: c_int = 1;
const MAX_MESSAGES: usize = 32;

#[repr(C)]
struct Message {
    style: c_int,
    text: *const c_char,
}

#[repr(C)]
struct Response {
    text: *mut c_char,
    unused: c_int,
}

#[repr(C)]
struct Conversation {
    answer:
        unsafe extern "C" fn(c_int, *const *const Message, *mut *mut Response, &Secret) -> c_int,
    password: *const Secret,
}

type Handle = *mut c_void;
type Str = *const c_char;
type Start = unsafe extern "C" fn(Str, Str, *const Conversation, *mut Handle) -> c_int;
type StartIn = unsafe extern "C" fn(Str, Str, *const Conversation, Str, *mut Handle) -> c_int;
type Call = unsafe extern "C" fn(Handle, c_int) -> c_int;
type Describe = unsafe extern "C" fn(Handle, c_int) -> Str;

/// Never unloaded, so the functions taken from it stay valid.
static LIBRARY: LazyLock<Result<Library, libloading::Error>> =
    // SAFETY: libpam's initialisers have no preconditions.
    LazyLock::new(|| unsafe { Library::new("libpam.so.0") });

#[derive(Debug, thiserror::Error)]
pub enum PamError {
    #[error("{0}")]
    Rejected(String),
    #[error("PAM cannot be used: {0}")]
    Broken(String),
}

/// A PAM service: a file of rules in `directory`, or in the system's.
#[derive(Clone, Debug)]
pub struct Service {
    pub name: CString,
    pub directory: Option<PathBuf>,
}

impl Default for Service {
    fn default() -> Self {
        Self { name: c"myproxy".into(), directory: None }
    }
}

impl Service {
    /// Fails if this machine's PAM is missing, or too old for a private directory.
    pub fn check_available(&self) -> Result<(), PamError> {
        let needed = if self.directory.is_some() { c"pam_start_confdir" } else { c"pam_start" };
        // SAFETY: the address is not used.
        unsafe { function::<*const c_void>(needed) }.map(drop)
    }

    /// Runs the `auth` rules and then the `account` rules. It blocks for as long as they like.
    pub fn check(&self, user: &[u8], password: &Secret) -> Result<(), PamError> {
        // C would stop reading at a zero byte, and so check some other text.
        let (Ok(user), false) = (CString::new(user), password.expose().contains(&0)) else {
            return Err(PamError::Rejected("a zero byte in the username or password".into()));
        };
        let directory =
            self.directory.as_ref().map(|path| CString::new(path.as_os_str().as_bytes()));
        let directory = directory.transpose().map_err(broken)?;
        let conversation = Conversation { answer, password };
        let mut handle = ptr::null_mut();

        // SAFETY: the types are those of <security/pam_appl.h>. The strings, the
        // conversation and the password outlive the handle, which is used only
        // on this thread, between a successful start and its one end.
        unsafe {
            let authenticate: Call = function(c"pam_authenticate")?;
            let check_account: Call = function(c"pam_acct_mgmt")?;
            let end: Call = function(c"pam_end")?;
            let describe: Describe = function(c"pam_strerror")?;
            // Linux-PAM ignores the handle here, and returns a static string.
            let describe =
                |status| CStr::from_ptr(describe(ptr::null_mut(), status)).to_string_lossy();

            let (name, user) = (self.name.as_ptr(), user.as_ptr());
            let started = match &directory {
                None => function::<Start>(c"pam_start")?(name, user, &conversation, &mut handle),
                Some(directory) => {
                    let start: StartIn = function(c"pam_start_confdir")?;
                    start(name, user, &conversation, directory.as_ptr(), &mut handle)
                }
            };
            if started != SUCCESS {
                return Err(broken(format!("service {:?}: {}", self.name, describe(started))));
            }
            let flags = SILENT | DISALLOW_NULL_PASSWORD;
            let (stage, status) = match authenticate(handle, flags) {
                SUCCESS => ("account", check_account(handle, flags)),
                failure => ("auth", failure),
            };
            end(handle, status);
            let cause = format!("{stage}: {}", describe(status));
            match status {
                SUCCESS => Ok(()),
                _ if FAULTS.contains(&status) => Err(PamError::Broken(cause)),
                _ => Err(PamError::Rejected(cause)),
            }
        }
    }
}

fn broken(cause: impl ToString) -> PamError {
    PamError::Broken(cause.to_string())
}

/// # Safety
/// `T` must be the type of the function called `name`.
unsafe fn function<T: Copy>(name: &CStr) -> Result<T, PamError> {
    let library = LIBRARY.as_ref().map_err(broken)?;
    // SAFETY: passed on to the caller.
    unsafe { library.get(name.to_bytes_with_nul()) }.map(|symbol| *symbol).map_err(broken)
}

/// Gives the password to each hidden prompt, and nothing to any other message.
///
/// # Safety
/// `messages` must point to `count` valid pointers, and `out` must be writable.
unsafe extern "C" fn answer(
    count: c_int,
    messages: *const *const Message,
    out: *mut *mut Response,
    password: &Secret,
) -> c_int {
    let Ok(count @ 1..=MAX_MESSAGES) = usize::try_from(count) else {
        return CONVERSATION_ERROR;
    };
    // SAFETY: each index is below `count`, and `strndup` reads no further than
    // the password's length. PAM wipes and frees the responses, so they come
    // from C's allocator. A null text is a missing answer, which modules refuse.
    unsafe {
        let responses = libc::calloc(count, size_of::<Response>()).cast::<Response>();
        if responses.is_null() {
            return CONVERSATION_ERROR;
        }
        let text =
            if password.is_empty() { c"".as_ptr() } else { password.expose().as_ptr().cast() };
        for index in 0..count {
            if (**messages.add(index)).style == PROMPT_ECHO_OFF {
                (*responses.add(index)).text = libc::strndup(text, password.len());
            }
        }
        *out = responses;
    }
    SUCCESS
}
