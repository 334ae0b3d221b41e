//! What a hosted program inherits from its host.

use std::sync::OnceLock;

/// Names the descriptor of the socket to the host.
pub const SOCKET_VARIABLE: &str = "TROUPE_HOST_FD";
/// Names the folder that lasts across restarts.
pub const DATA_VARIABLE: &str = "TROUPE_DATA_DIR";

/// The descriptor, or why the variable is of no use.
static INHERITED: OnceLock<Result<i32, String>> = OnceLock::new();

/// Whether this process was started by a host, such as `troupe run`.
pub fn is_hosted() -> bool {
    INHERITED.get().is_some()
}

#[cfg(unix)]
pub(super) use unix::{HangUp, take_socket};

#[cfg(unix)]
#[expect(unsafe_code, reason = "a descriptor and a variable can only be claimed before any thread or child exists")]
mod unix {
    use std::os::fd::{BorrowedFd, FromRawFd};
    use std::os::unix::net::UnixStream;
    use std::sync::atomic::{AtomicBool, Ordering};

    use rustix::fs::{FileType, fstat};
    use rustix::io::{FdFlags, fcntl_setfd};

    use super::{INHERITED, SOCKET_VARIABLE};
    use crate::{Error, Result};

    /// Runs before `main`, so that no child inherits the socket or its variable, however early it is started.
    #[used]
    #[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func"))]
    #[cfg_attr(not(target_vendor = "apple"), unsafe(link_section = ".init_array"))]
    static CLAIM: extern "C" fn() = claim;

    extern "C" fn claim() {
        let Some(text) = std::env::var_os(SOCKET_VARIABLE) else { return };
        // SAFETY: no other thread exists yet.
        unsafe { std::env::remove_var(SOCKET_VARIABLE) };
        let number = text.to_str().and_then(|text| text.parse().ok()).filter(|&number| {
            // SAFETY: nothing can close it meanwhile, and one that is not open gives an error.
            let descriptor = (number > 2).then(|| unsafe { BorrowedFd::borrow_raw(number) });
            descriptor.is_some_and(|descriptor| {
                fstat(descriptor).is_ok_and(|file| FileType::from_raw_mode(file.st_mode) == FileType::Socket)
                    && fcntl_setfd(descriptor, FdFlags::CLOEXEC).is_ok()
            })
        });
        let stale = || format!("{SOCKET_VARIABLE} is {text:?}, which is no inherited socket; unset it");
        INHERITED.get_or_init(|| number.ok_or_else(stale));
    }

    /// `None` in a program that has no host.
    pub(crate) fn take_socket() -> Result<Option<(tokio::net::UnixStream, HangUp)>> {
        static TAKEN: AtomicBool = AtomicBool::new(false);
        let Some(number) = INHERITED.get().cloned().transpose().map_err(Error::invalid)? else { return Ok(None) };
        if TAKEN.swap(true, Ordering::Relaxed) {
            return Err(Error::invalid("a hosted program is one actor; use the node that it started first"));
        }
        // SAFETY: it was inherited for this, and is taken once.
        let socket = unsafe { UnixStream::from_raw_fd(number) };
        socket.set_nonblocking(true)?;
        let hang_up = HangUp(socket.try_clone()?);
        Ok(Some((tokio::net::UnixStream::from_std(socket)?, hang_up)))
    }

    /// Ends the socket when dropped. Closing would not, while a wrapper of the program holds a copy.
    pub(crate) struct HangUp(UnixStream);

    impl Drop for HangUp {
        fn drop(&mut self) {
            let _ = self.0.shutdown(std::net::Shutdown::Both);
        }
    }
}

#[cfg(not(unix))]
pub(super) struct HangUp;

#[cfg(not(unix))]
pub(super) fn take_socket() -> crate::Result<Option<(tokio::io::DuplexStream, HangUp)>> {
    Ok(None)
}
