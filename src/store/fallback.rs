//! Warns once per unavailable system call, since the fallback is otherwise invisible to operators.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub(super) struct FallbackWarning {
    call: &'static str,
    effect: &'static str,
    is_logged: AtomicBool,
}

const THREAD_POOL_EFFECT: &str =
    "each hit on a file that is not open uses the blocking thread pool";

pub(super) static OPEN: FallbackWarning = FallbackWarning::new("openat2", THREAD_POOL_EFFECT);
pub(super) static READ: FallbackWarning =
    FallbackWarning::new("preadv2 with RWF_NOWAIT", THREAD_POOL_EFFECT);
pub(super) static MINCORE: FallbackWarning =
    FallbackWarning::new("mincore", "sending a file may make other viewers wait for the disk");
pub(super) static LEASE: FallbackWarning =
    FallbackWarning::new("F_SETLEASE", "a write to a stored file could reach a viewer");

impl FallbackWarning {
    const fn new(call: &'static str, effect: &'static str) -> Self {
        Self { call, effect, is_logged: AtomicBool::new(false) }
    }

    /// Ignores errors that do not mean the call is unsupported, such as a page cache miss.
    pub fn warn_once(&self, error: &io::Error) {
        let unsupported_codes =
            [libc::ENOSYS, libc::EPERM, libc::EACCES, libc::EINVAL, libc::EOPNOTSUPP];
        if error.raw_os_error().is_some_and(|code| unsupported_codes.contains(&code))
            && !self.is_logged.swap(true, Relaxed)
        {
            let Self { call, effect, .. } = self;
            tracing::warn!(
                %error,
                "the kernel, the file system or a sandbox refuses {call}, so {effect}"
            );
        }
    }
}
