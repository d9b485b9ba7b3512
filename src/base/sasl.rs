//! Both ends of a SASL exchange, through the system's Cyrus SASL, which is loaded only when needed.
//!
//! A step may block, on a KDC or on a password daemon.
#![expect(unsafe_code, reason = "Cyrus SASL is a C library")]

use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_ulong, c_void};
use std::sync::LazyLock;
use std::{ptr, slice};

use libloading::Library;
use parking_lot::RawMutex;
use parking_lot::lock_api::RawMutex as _;

use super::secret::Secret;
use super::text::{self, Text};

/// The name of the service, of its Kerberos principal, and of its `.conf` file.
const SERVICE: &CStr = c"myproxy";

const OK: c_int = 0;
const CONTINUE: c_int = 1;
const INTERACT: c_int = 2;
const USERNAME: c_int = 0;
const AUTHUSER: c_int = 16;
const SECURITY_PROPERTIES: c_int = 101;
const NO_ANONYMOUS: c_uint = 0x10;
const ASK_USER: c_ulong = 0x4001;
const ASK_AUTHNAME: c_ulong = 0x4002;
const ASK_PASSWORD: c_ulong = 0x4004;

type Str = *const c_char;
type Connection = *mut c_void;
/// An id, a function and its argument. With no function, the library asks by an [`Interaction`].
type Callback = [c_ulong; 3];

#[repr(C)]
struct Interaction {
    id: c_ulong,
    texts: [Str; 3],
    result: *const u8,
    len: c_uint,
}

#[repr(C)]
struct SecurityProperties {
    /// The least and the most strength of a security layer, and its buffer. TLS does that work.
    layer: [c_uint; 3],
    flags: c_uint,
    names_and_values: [*const Str; 2],
}

/// Never unloaded. Debian's and Red Hat's differ in the number alone.
static LIBRARY: LazyLock<Result<Library, String>> = LazyLock::new(|| {
    // SAFETY: its initialisers have no preconditions, and the types are those of <sasl/sasl.h>.
    // The mutex functions are set before any other call, as it demands.
    unsafe {
        let library = Library::new("libsasl2.so.2")
            .or_else(|first| Library::new("libsasl2.so.3").or(Err(first)));
        let library = library.map_err(|error| format!("Cyrus SASL is not installed: {error}"))?;
        type Use = unsafe extern "C" fn(*mut RawMutex) -> c_int;
        type Set = unsafe extern "C" fn(
            extern "C" fn() -> *mut RawMutex,
            Use,
            Use,
            unsafe extern "C" fn(*mut RawMutex),
        );
        let set: Set = *library.get(b"sasl_set_mutex\0").map_err(|error| error.to_string())?;
        set(new_mutex, lock_mutex, unlock_mutex, free_mutex);
        Ok(library)
    }
});

/// `call!(name(argument: Type, …) -> Result)`.
macro_rules! call {
    ($name:ident($($argument:expr => $kind:ty),*) -> $result:ty) => {{
        let name = concat!(stringify!($name), "\0").as_bytes();
        let function = LIBRARY.as_ref()?.get::<unsafe extern "C" fn($($kind),*) -> $result>(name);
        function.map_err(|error| error.to_string())?($($argument),*)
    }};
}

/// What a site's config says.
#[derive(Clone, Debug, Default)]
pub struct Service {
    pub mechanism: Option<String>,
    pub host: Option<CString>,
    pub realm: Option<CString>,
}

pub enum Progress {
    /// To be sent to the client.
    Challenge(Vec<u8>),
    Authenticated,
}

struct Exchange(Connection);

// SAFETY: a connection may move between threads, if one uses it at a time. It is not `Sync`.
unsafe impl Send for Exchange {}

pub struct ServerExchange {
    exchange: Exchange,
    /// What was offered, until the client has chosen.
    mechanisms: Option<Vec<u8>>,
    realm: Option<CString>,
}

pub struct ClientExchange {
    exchange: Exchange,
    has_started: bool,
    user: CString,
    password: Secret,
}

impl Service {
    /// Also returns the mechanisms to offer, between spaces.
    pub fn begin(&self) -> Result<(ServerExchange, Vec<u8>), String> {
        static STARTED: LazyLock<Result<c_int, String>> = LazyLock::new(|| {
            // SAFETY: the name is static, and this runs once.
            Ok(unsafe {
                call!(sasl_server_init(ptr::null() => *const Callback, SERVICE.as_ptr() => Str) -> c_int)
            })
        });
        let optional = |text: &Option<CString>| text.as_deref().map_or(ptr::null(), CStr::as_ptr);
        let (mut exchange, none) = (Exchange(ptr::null_mut()), ptr::null());
        exchange.check(STARTED.clone()?)?;
        let (mut list, mut len) = (ptr::null(), 0);
        // SAFETY: the strings are copied, and the list is read before the next call.
        let offered = unsafe {
            let made = call!(sasl_server_new(SERVICE.as_ptr() => Str, optional(&self.host) => Str, optional(&self.realm) => Str, none => Str, none => Str, ptr::null() => *const Callback, 0 => c_uint, &mut exchange.0 => *mut Connection) -> c_int);
            exchange.restrict(made)?;
            exchange.check(call!(sasl_listmech(exchange.0 => Connection, none => Str, none => Str, c" ".as_ptr() => Str, none => Str, &mut list => *mut Str, &mut len => *mut c_uint, ptr::null_mut() => *mut c_int) -> c_int))?;
            copy(list, len)
        };
        let is_wanted = |name: &&[u8]| {
            !name.is_empty()
                && self
                    .mechanism
                    .as_ref()
                    .is_none_or(|only| only.as_bytes().eq_ignore_ascii_case(name))
        };
        let offered = offered
            .expose()
            .split(|&byte| byte == b' ')
            .filter(is_wanted)
            .collect::<Vec<_>>()
            .join(&b' ');
        if offered.is_empty() {
            return Err(
                "Cyrus SASL has no such mechanism that authenticates; install its module".into()
            );
        }
        Ok((
            ServerExchange {
                exchange,
                mechanisms: Some(offered.clone()),
                realm: self.realm.clone(),
            },
            offered,
        ))
    }
}

impl ServerExchange {
    /// The client's first message is a mechanism, and then perhaps a NUL and its first token.
    /// It is authenticated only as `user` itself, and not as another who acts for them.
    pub fn step(&mut self, message: &[u8], user: &[u8]) -> Result<Progress, String> {
        let (connection, mut out, mut len) = (self.exchange.0, ptr::null(), 0);
        // SAFETY: each input outlives the call, and the output is copied before the next.
        unsafe {
            let status = match self.mechanisms.take() {
                None => {
                    let input = terminated(message);
                    call!(sasl_server_step(connection => Connection, input.expose().as_ptr() => *const u8, message.len() as c_uint => c_uint, &mut out => *mut Str, &mut len => *mut c_uint) -> c_int)
                }
                Some(offered) => {
                    let (chosen, token) = text::split_once(message, 0)
                        .map_or((message, None), |(chosen, token)| (chosen, Some(token)));
                    if !offered
                        .split(|&byte| byte == b' ')
                        .any(|each| each.eq_ignore_ascii_case(chosen))
                    {
                        return Err("the client chose a mechanism that was not offered".into());
                    }
                    let (chosen, input) = (terminated(chosen), token.map(terminated));
                    let start = input.as_ref().map_or(ptr::null(), |input| input.expose().as_ptr());
                    call!(sasl_server_start(connection => Connection, chosen.expose().as_ptr() => *const u8, start => *const u8, token.map_or(0, <[u8]>::len) as c_uint => c_uint, &mut out => *mut Str, &mut len => *mut c_uint) -> c_int)
                }
            };
            if self.exchange.check(status)? == CONTINUE {
                return Ok(Progress::Challenge(copy(out, len).expose().into()));
            }
        }
        let expected = match &self.realm {
            Some(realm) => [user, b"@", realm.as_bytes()].concat(),
            None => user.into(),
        };
        for property in [AUTHUSER, USERNAME] {
            let name = self.exchange.name(property)?;
            if name.as_bytes() != expected {
                return Err(format!("the client is {name:?}, and not {:?}", Text::from(expected)));
            }
        }
        Ok(Progress::Authenticated)
    }
}

impl ClientExchange {
    /// With no `password`, only mechanisms that need none are used.
    pub fn begin(host: &str, user: &[u8], password: &Secret) -> Result<Self, String> {
        static STARTED: LazyLock<Result<c_int, String>> = LazyLock::new(|| {
            // SAFETY: this runs once.
            Ok(unsafe { call!(sasl_client_init(ptr::null() => *const Callback) -> c_int) })
        });
        static ASKED: [Callback; 4] =
            [[ASK_PASSWORD, 0, 0], [ASK_USER, 0, 0], [ASK_AUTHNAME, 0, 0], [0; 3]];
        let c_string = |bytes: &[u8]| CString::new(bytes).map_err(|error| error.to_string());
        let (host, user) = (c_string(host.as_bytes())?, c_string(user)?);
        let (mut exchange, none) = (Exchange(ptr::null_mut()), ptr::null());
        exchange.check(STARTED.clone()?)?;
        let asked = ASKED.split_at(usize::from(password.is_empty())).1;
        // SAFETY: the strings are copied, and the list of callbacks is static and ends in zeros.
        unsafe {
            let made = call!(sasl_client_new(SERVICE.as_ptr() => Str, host.as_ptr() => Str, none => Str, none => Str, asked.as_ptr() => *const Callback, 0 => c_uint, &mut exchange.0 => *mut Connection) -> c_int);
            exchange.restrict(made)?;
        }
        Ok(Self { exchange, has_started: false, user, password: terminated(password.expose()) })
    }

    /// The server's first challenge is its list of mechanisms.
    pub fn step(&mut self, challenge: &[u8]) -> Result<Secret, String> {
        let (connection, input) = (self.exchange.0, terminated(challenge));
        let (mut asked, mut out, mut len, mut chosen) =
            (ptr::null_mut::<Interaction>(), ptr::null(), 0, ptr::null());
        // SAFETY: the library's list of questions ends with the id 0, and the answers live as long
        // as the connection. The outputs are copied before the next call.
        unsafe {
            loop {
                let status = match self.has_started {
                    true => {
                        call!(sasl_client_step(connection => Connection, input.expose().as_ptr() => *const u8, challenge.len() as c_uint => c_uint, &mut asked => *mut *mut Interaction, &mut out => *mut Str, &mut len => *mut c_uint) -> c_int)
                    }
                    false => {
                        call!(sasl_client_start(connection => Connection, input.expose().as_ptr() => *const u8, &mut asked => *mut *mut Interaction, &mut out => *mut Str, &mut len => *mut c_uint, &mut chosen => *mut Str) -> c_int)
                    }
                };
                if status != INTERACT {
                    self.exchange.check(status)?;
                    break;
                }
                let mut next = asked;
                while let Some(question) = next.as_mut().filter(|question| question.id != 0) {
                    let answer = match question.id {
                        ASK_USER | ASK_AUTHNAME => self.user.as_bytes_with_nul(),
                        ASK_PASSWORD => self.password.expose(),
                        _ => b"\0",
                    };
                    (question.result, question.len) = (answer.as_ptr(), answer.len() as c_uint - 1);
                    next = next.add(1);
                }
            }
            let mut message = Secret::default();
            if !std::mem::replace(&mut self.has_started, true) {
                message.push(text_at(chosen).as_bytes());
                message.push(if out.is_null() { b"" } else { b"\0" });
            }
            message.push(copy(out, len).expose());
            Ok(message)
        }
    }
}

impl Exchange {
    fn check(&self, status: c_int) -> Result<c_int, String> {
        if let OK | CONTINUE = status {
            return Ok(status);
        }
        // SAFETY: both return a string that lasts until the next call.
        let cause = unsafe {
            text_at(match self.0.is_null() {
                true => {
                    call!(sasl_errstring(status => c_int, ptr::null() => Str, ptr::null_mut() => *mut Str) -> Str)
                }
                false => call!(sasl_errdetail(self.0 => Connection) -> Str),
            })
        };
        Err(cause.to_string())
    }

    /// `made` is the status of its making.
    fn restrict(&self, made: c_int) -> Result<(), String> {
        self.check(made)?;
        let properties = SecurityProperties {
            layer: [0; 3],
            flags: NO_ANONYMOUS,
            names_and_values: [ptr::null(); 2],
        };
        // SAFETY: the connection has been made, and the properties are copied.
        let status = unsafe {
            call!(sasl_setprop(self.0 => Connection, SECURITY_PROPERTIES => c_int, &properties => *const SecurityProperties) -> c_int)
        };
        self.check(status).map(drop)
    }

    fn name(&self, property: c_int) -> Result<Text, String> {
        let mut name = ptr::null();
        // SAFETY: these properties are strings that the connection owns.
        unsafe {
            self.check(call!(sasl_getprop(self.0 => Connection, property => c_int, &mut name => *mut Str) -> c_int))?;
            Ok(text_at(name))
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let mut dispose = || -> Result<(), String> {
            // SAFETY: it takes a connection or null, and nothing uses this one again.
            unsafe { call!(sasl_dispose(&mut self.0 => *mut Connection) -> ()) };
            Ok(())
        };
        let _ = dispose();
    }
}

/// The library wants a NUL after any input, even one whose length it is told.
fn terminated(bytes: &[u8]) -> Secret {
    let mut copy = Secret::from(bytes);
    copy.push(b"\0");
    copy
}

/// # Safety
/// `start` must be null, or point to `len` bytes.
unsafe fn copy(start: Str, len: c_uint) -> Secret {
    // SAFETY: passed on to the caller.
    if start.is_null() {
        Secret::default()
    } else {
        unsafe { slice::from_raw_parts(start.cast::<u8>(), len as usize) }.into()
    }
}

/// # Safety
/// `start` must be null, or a C string.
unsafe fn text_at(start: Str) -> Text {
    // SAFETY: passed on to the caller.
    if start.is_null() {
        Text::default()
    } else {
        unsafe { CStr::from_ptr(start) }.to_bytes().into()
    }
}

// The library has no locks of its own. It gives these only what `new_mutex` made, or null, and
// unlocks only what it has locked.

extern "C" fn new_mutex() -> *mut RawMutex {
    Box::into_raw(Box::new(RawMutex::INIT))
}

unsafe extern "C" fn lock_mutex(mutex: *mut RawMutex) -> c_int {
    // SAFETY: see above.
    unsafe { mutex.as_ref() }.inspect(|mutex| mutex.lock());
    OK
}

unsafe extern "C" fn unlock_mutex(mutex: *mut RawMutex) -> c_int {
    // SAFETY: see above.
    unsafe { mutex.as_ref().inspect(|mutex| mutex.unlock()) };
    OK
}

unsafe extern "C" fn free_mutex(mutex: *mut RawMutex) {
    if !mutex.is_null() {
        // SAFETY: see above.
        drop(unsafe { Box::from_raw(mutex) });
    }
}
