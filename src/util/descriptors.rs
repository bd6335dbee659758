//! Partitions `RLIMIT_NOFILE` among subsystems, to prevent file descriptor exhaustion.

use rustix::process::{Resource, getrlimit};

pub(crate) fn get_nofile_limit() -> usize {
    let current = getrlimit(Resource::Nofile).current;
    current.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}

/// The maximum number of block files that are kept open.
pub(crate) fn get_max_open_files() -> usize {
    (get_nofile_limit() / 8).min(8192)
}

pub(crate) fn get_max_idle_per_host() -> usize {
    (get_nofile_limit() / 64).clamp(1, 128)
}

/// Whether `error` means that the process or the system has run out of descriptors.
pub(crate) fn is_exhausted(error: &std::io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}
