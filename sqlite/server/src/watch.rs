//! Notices when files are opened. Only Linux can, and only there does the library run.

#[cfg(target_os = "linux")]
mod linux {
    use std::{io, mem::MaybeUninit, os::fd::OwnedFd, path::Path};

    use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

    pub struct Watch(OwnedFd);

    impl Watch {
        pub fn new() -> io::Result<Self> {
            Ok(Self(inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC)?))
        }

        /// Returns the number by which the file is reported.
        pub fn add(&self, path: &Path) -> io::Result<i32> {
            Ok(inotify::add_watch(&self.0, path, WatchFlags::OPEN)?)
        }

        pub fn take_opened(&self) -> Vec<i32> {
            let (mut buffer, mut opened) = ([MaybeUninit::uninit(); 4096], Vec::new());
            let mut events = inotify::Reader::new(&self.0, &mut buffer);
            while let Ok(event) = events.next() {
                opened.extend(event.events().contains(ReadFlags::OPEN).then_some(event.wd()));
            }
            opened
        }
    }
}

#[cfg(target_os = "linux")]
pub use linux::Watch;

#[cfg(not(target_os = "linux"))]
pub enum Watch {}

#[cfg(not(target_os = "linux"))]
impl Watch {
    pub fn new() -> std::io::Result<Self> {
        Err(std::io::ErrorKind::Unsupported.into())
    }

    pub fn add(&self, _: &std::path::Path) -> std::io::Result<i32> {
        match *self {}
    }

    pub fn take_opened(&self) -> Vec<i32> {
        match *self {}
    }
}
