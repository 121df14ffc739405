//! Safe functions over the C library. The constants and layouts are those of Linux on amd64 and arm64, on which
//! glibc and musl agree.
//!
//! Each `unsafe` block passes only pointers to live values, together with their true lengths.

use alloc::{ffi::CString, format, vec, vec::Vec};
use core::{
    ffi::{CStr, c_char, c_int, c_void},
    fmt, ptr,
    time::Duration,
};

const AF_UNIX: u16 = 1;
const SOCK_STREAM: c_int = 1;
const O_NONBLOCK: c_int = 0o4000;
const O_CLOEXEC: c_int = 0o2000000;
const O_PATH: c_int = 0o10000000;
const F_DUPFD_CLOEXEC: c_int = 1030;
const MSG_NOSIGNAL: c_int = 0x4000;
const MSG_CMSG_CLOEXEC: c_int = 0x4000_0000;
const SOL_SOCKET: c_int = 1;
const SCM_RIGHTS: c_int = 1;
const POLLIN: i16 = 1;
const POLLOUT: i16 = 4;
const CLOCK_MONOTONIC: c_int = 1;
const PATH_MAX: usize = 4096;

#[repr(C)]
struct Address {
    family: u16,
    path: [u8; 108],
}

#[repr(C)]
struct Poll {
    descriptor: c_int,
    events: i16,
    returned: i16,
}

#[repr(C)]
struct Buffer(*mut u8, usize);

/// Where musl has 32 bits and padding, this has a `usize`, as glibc does.
#[repr(C)]
struct Message {
    address: *mut c_void,
    address_length: u32,
    buffers: *mut Buffer,
    buffer_count: usize,
    control: *mut Control,
    control_length: usize,
    flags: c_int,
}

#[repr(C)]
#[derive(Default)]
struct Control {
    length: usize,
    level: c_int,
    kind: c_int,
    descriptor: c_int,
}

unsafe extern "C" {
    safe fn __errno_location() -> *mut c_int;
    safe fn getpid() -> c_int;
    safe fn pthread_self() -> usize;
    safe fn socket(family: c_int, kind: c_int, protocol: c_int) -> c_int;
    safe fn strerror(errno: c_int) -> *const c_char;
    fn clock_gettime(clock: c_int, time: *mut [i64; 2]) -> c_int;
    fn close(descriptor: c_int) -> c_int;
    fn connect(descriptor: c_int, address: *const Address, length: u32) -> c_int;
    fn fcntl(descriptor: c_int, command: c_int, ...) -> c_int;
    fn ftruncate(descriptor: c_int, size: u64) -> c_int;
    fn getenv(name: *const c_char) -> *const c_char;
    fn mkostemp(template: *mut u8, flags: c_int) -> c_int;
    fn open(path: *const c_char, flags: c_int, ...) -> c_int;
    fn poll(polls: *mut Poll, count: usize, millis: c_int) -> c_int;
    fn pread(descriptor: c_int, buffer: *mut u8, length: usize, offset: u64) -> isize;
    fn pwrite(descriptor: c_int, bytes: *const u8, length: usize, offset: u64) -> isize;
    fn realpath(path: *const c_char, resolved: *mut u8) -> *mut u8;
    fn recvmsg(descriptor: c_int, message: *mut Message, flags: c_int) -> isize;
    fn send(descriptor: c_int, bytes: *const u8, length: usize, flags: c_int) -> isize;
    fn unlink(path: *const u8) -> c_int;
    fn write(descriptor: c_int, bytes: *const u8, length: usize) -> isize;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Errno(c_int);

impl Errno {
    const INTERRUPTED: Self = Self(4);
    const WOULD_BLOCK: Self = Self(11);
    const INVALID: Self = Self(22);
    pub const NO_SPACE: Self = Self(28);
    pub const PROTOCOL: Self = Self(71);
    const RESET: Self = Self(104);
    pub const TIMED_OUT: Self = Self(110);
}

impl fmt::Display for Errno {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&unsafe { CStr::from_ptr(strerror(self.0)) }.to_string_lossy())
    }
}

/// Makes a call again for as long as signals interrupt it.
fn check(mut call: impl FnMut() -> isize) -> Result<usize, Errno> {
    loop {
        match usize::try_from(call()).map_err(|_| Errno(unsafe { *__errno_location() })) {
            Err(Errno::INTERRUPTED) => {}
            outcome => return outcome,
        }
    }
}

pub fn process() -> i32 {
    getpid()
}

pub fn thread() -> usize {
    pthread_self()
}

/// The time since some moment, on a clock that is never set.
pub fn now() -> Duration {
    let mut time = [0; 2];
    unsafe { clock_gettime(CLOCK_MONOTONIC, &raw mut time) };
    Duration::new(time[0] as u64, time[1] as u32)
}

/// A signal may end it early.
pub fn sleep(time: Duration) {
    unsafe { poll(ptr::null_mut(), 0, time.as_millis() as c_int) };
}

pub fn write_to_stderr(text: &str) {
    unsafe { write(2, text.as_ptr(), text.len()) };
}

pub fn variable(name: &CStr) -> Option<Vec<u8>> {
    let value = unsafe { getenv(name.as_ptr()) };
    (!value.is_null()).then(|| unsafe { CStr::from_ptr(value) }.to_bytes().into())
}

pub fn real_path(path: &[u8]) -> Option<Vec<u8>> {
    let (path, mut resolved) = (CString::new(path).ok()?, vec![0; PATH_MAX]);
    let is_found = !unsafe { realpath(path.as_ptr(), resolved.as_mut_ptr()) }.is_null();
    Some(CStr::from_bytes_until_nul(&resolved).ok().filter(|_| is_found)?.to_bytes().into())
}

pub struct Descriptor(c_int);

impl Drop for Descriptor {
    fn drop(&mut self) {
        unsafe { close(self.0) };
    }
}

impl Descriptor {
    fn new(mut call: impl FnMut() -> c_int) -> Result<Self, Errno> {
        check(|| call() as isize).and_then(|descriptor| Self(descriptor as c_int).above_standard_streams())
    }

    /// In a process that has closed its standard output, a stray line of its log would go into this file.
    fn above_standard_streams(self) -> Result<Self, Errno> {
        const LOWEST: c_int = 3;
        if self.0 >= LOWEST {
            Ok(self)
        } else {
            Self::new(|| unsafe { fcntl(self.0, F_DUPFD_CLOEXEC, LOWEST) })
        }
    }

    pub fn temporary_file(folder: &[u8]) -> Result<Self, Errno> {
        let mut path = [folder, b"/frappe-sqlite-XXXXXX\0"].concat();
        let file = Self::new(|| unsafe { mkostemp(path.as_mut_ptr(), O_CLOEXEC) })?;
        unsafe { unlink(path.as_ptr()) };
        Ok(file)
    }

    /// Connects to a Unix socket, which never blocks from then on.
    pub fn connect(folder: &[u8], name: &str) -> Result<Self, Errno> {
        let mut address = Address { family: AF_UNIX, path: [0; _] };
        let mut path = [folder, b"/", name.as_bytes()].concat();
        // An address is short, so a long path is reached through a descriptor of its folder.
        let opened;
        if path.len() >= address.path.len() {
            let folder = CString::new(folder).map_err(|_| Errno::INVALID)?;
            opened = Self::new(|| unsafe { open(folder.as_ptr(), O_PATH | O_CLOEXEC) })?;
            path = format!("/proc/self/fd/{}/{name}", opened.0).into();
        }
        address.path.get_mut(..path.len()).ok_or(Errno::INVALID)?.copy_from_slice(&path);
        let socket = Self::new(|| socket(AF_UNIX.into(), SOCK_STREAM | O_NONBLOCK | O_CLOEXEC, 0))?;
        check(|| unsafe { connect(socket.0, &raw const address, size_of::<Address>() as u32) as isize })?;
        Ok(socket)
    }

    /// Returns how many bytes the file had there.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, Errno> {
        let mut done = 0;
        while done < buffer.len() {
            let rest = &mut buffer[done..];
            match check(|| unsafe { pread(self.0, rest.as_mut_ptr(), rest.len(), offset + done as u64) })? {
                0 => break,
                count => done += count,
            }
        }
        Ok(done)
    }

    pub fn write_at(&self, mut offset: u64, mut bytes: &[u8]) -> Result<(), Errno> {
        while !bytes.is_empty() {
            let count = check(|| unsafe { pwrite(self.0, bytes.as_ptr(), bytes.len(), offset) })?;
            (offset, bytes) = (offset + count as u64, &bytes[count..]);
        }
        Ok(())
    }

    pub fn truncate(&self, size: u64) -> Result<(), Errno> {
        check(|| unsafe { ftruncate(self.0, size) as isize }).map(drop)
    }

    /// The deadline is on the clock of [`now`].
    fn wait(&self, events: i16, deadline: Option<Duration>) -> Result<(), Errno> {
        let mut wanted = Poll { descriptor: self.0, events, returned: 0 };
        let millis =
            || deadline.map_or(-1, |end| end.saturating_sub(now()).as_micros().div_ceil(1000) as c_int);
        match check(|| unsafe { poll(&raw mut wanted, 1, millis()) as isize })? {
            0 => Err(Errno::TIMED_OUT),
            _ => Ok(()),
        }
    }

    /// Whether the socket is still open, and has nothing to read.
    pub fn is_quiet(&self) -> bool {
        self.wait(POLLIN, Some(Duration::ZERO)) == Err(Errno::TIMED_OUT)
    }

    pub fn send(&self, mut bytes: &[u8], deadline: Option<Duration>) -> Result<(), Errno> {
        while !bytes.is_empty() {
            match check(|| unsafe { send(self.0, bytes.as_ptr(), bytes.len(), MSG_NOSIGNAL) }) {
                Err(Errno::WOULD_BLOCK) => self.wait(POLLOUT, deadline)?,
                sent => bytes = &bytes[sent?..],
            }
        }
        Ok(())
    }

    /// Appends up to `wanted` bytes to the input, and returns the descriptor that came with them, if one did.
    pub fn receive(
        &self,
        input: &mut Vec<u8>,
        wanted: usize,
        deadline: Duration,
    ) -> Result<Option<Self>, Errno> {
        self.wait(POLLIN, Some(deadline))?;
        input.reserve(wanted);
        let (mut buffer, mut control) =
            (Buffer(input.spare_capacity_mut().as_mut_ptr().cast(), wanted), Control::default());
        let mut message = Message {
            address: ptr::null_mut(),
            address_length: 0,
            buffers: &raw mut buffer,
            buffer_count: 1,
            control: &raw mut control,
            control_length: size_of::<Control>(),
            flags: 0,
        };
        match check(|| unsafe { recvmsg(self.0, &raw mut message, MSG_CMSG_CLOEXEC) }) {
            Ok(0) => return Err(Errno::RESET),
            // SAFETY: The kernel has written that many bytes into the room that was reserved.
            Ok(count) => unsafe { input.set_len(input.len() + count) },
            Err(Errno::WOULD_BLOCK) => {}
            Err(errno) => return Err(errno),
        }
        let has_descriptor = (control.level, control.kind) == (SOL_SOCKET, SCM_RIGHTS);
        has_descriptor.then(|| Self(control.descriptor).above_standard_streams()).transpose()
    }
}
