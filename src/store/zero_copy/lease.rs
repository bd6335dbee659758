//! File leases, which delay other programs' writes while sockets still reference a file's pages.
//!
//! `sendfile` queues the page cache's own pages, so a write or a truncation would change bytes that
//! have been "sent". A read lease blocks the writer and raises a signal. One thread then
//! invalidates the mapping, waits for the sockets to release its pages, and drops the lease.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{LazyLock, mpsc};
use std::time::Duration;
use std::{mem, ptr, thread};

use libc::c_int;
use rustix::fs::{Advice, fadvise};

use super::FileMapping;
use crate::store::format::BlockLayout;
use crate::util::clock;

/// The maximum time that another program's write is blocked after the file's last `sendfile`.
const SOCKET_DRAIN_TIMEOUT_MS: u64 = 3000;
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// Unlike the default `SIGIO`, `SIGURG` is harmless if another thread receives it.
const LEASE_BREAK_SIGNAL: c_int = libc::SIGURG;

// From the kernel's asm-generic/fcntl.h.
const F_SETSIG: c_int = 10;
const F_SETOWN_EX: c_int = 15;
const F_OWNER_TID: c_int = 0;

/// The id of the thread that receives `LEASE_BREAK_SIGNAL`.
static LEASE_THREAD_ID: LazyLock<Option<c_int>> = LazyLock::new(|| {
    let (started, id) = mpsc::channel();
    thread::Builder::new()
        .name("closer-lease".into())
        .spawn(move || handle_lease_breaks(&started))
        .ok()?;
    id.recv().ok()
});

impl FileMapping {
    /// Acquires a read lease, so that writers block until no socket references the file's pages.
    /// Returns false if the file is open for writing, and true if leases are unsupported.
    pub fn acquire_lease(&self) -> bool {
        let (file, Some(thread_id)) = (&self.file, *LEASE_THREAD_ID) else { return true };
        let owner: [c_int; 2] = [F_OWNER_TID, thread_id];
        // SAFETY: the descriptor is open, and `owner` has the layout of a `struct f_owner_ex`.
        if unsafe { libc::fcntl(file.as_raw_fd(), F_SETOWN_EX, owner.as_ptr()) } != 0 {
            return true;
        }
        // Set `leased` first, since a writer may break the lease before `fcntl` returns.
        self.leased.store(true, SeqCst);
        let result = call_fcntl(file, F_SETSIG, LEASE_BREAK_SIGNAL)
            .and_then(|_| call_fcntl(file, libc::F_SETLEASE, libc::F_RDLCK));
        let Err(error) = result else { return true };
        crate::store::fallback::LEASE.warn_once(&error);
        self.leased.store(false, SeqCst);
        error.kind() != io::ErrorKind::WouldBlock || is_remote(file)
    }

    /// Releases a block's leases, so that this process can rewrite its head. The body is unchanged.
    pub fn release_leases(name: &str, layout: &BlockLayout) {
        let mappings = super::list_mappings();
        let block_mappings = mappings.iter().filter(|it| it.layout == *layout && *it.name == *name);
        block_mappings.for_each(|mapping| mapping.release_lease());
    }

    fn release_lease(&self) {
        self.leased.store(false, SeqCst);
        let _ = call_fcntl(&self.file, libc::F_SETLEASE, libc::F_UNLCK);
    }
}

/// NFS and SMB also fail `F_SETLEASE` with `EAGAIN`, unless their server has delegated the file.
fn is_remote(file: &File) -> bool {
    const REMOTE_FS_TYPES: [u32; 3] = [0x6969, 0xFF53_4D42, 0xFE53_4D42];
    rustix::fs::fstatfs(file).is_ok_and(|system| REMOTE_FS_TYPES.contains(&(system.f_type as u32)))
}

fn call_fcntl(file: &File, command: c_int, argument: c_int) -> io::Result<c_int> {
    // SAFETY: the descriptor is open, and every command given here takes an integer or no argument.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, argument) } {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result),
    }
}

fn handle_lease_breaks(started: &mpsc::Sender<c_int>) {
    // SAFETY: a zeroed `sigset_t` is valid, and `signals` outlives the calls that borrow it.
    let signals = unsafe {
        let mut signals = mem::zeroed();
        libc::sigemptyset(&mut signals);
        libc::sigaddset(&mut signals, LEASE_BREAK_SIGNAL);
        libc::pthread_sigmask(libc::SIG_BLOCK, &signals, ptr::null_mut());
        signals
    };
    // SAFETY: `gettid` has no preconditions.
    let _ = started.send(unsafe { libc::gettid() });
    loop {
        // SAFETY: `signals` is initialized, and both pointers are valid during the call.
        unsafe { libc::sigwait(&signals, &mut 0) };
        let mut breaking = super::list_mappings();
        breaking.retain(|mapping| is_lease_breaking(mapping));
        breaking.iter().for_each(|mapping| mapping.invalidate());
        for mapping in breaking {
            wait_for_sockets(&mapping);
            mapping.release_lease();
        }
    }
}

/// While a lease is being broken, `F_GETLEASE` returns the target type, `F_UNLCK`.
fn is_lease_breaking(mapping: &FileMapping) -> bool {
    mapping.leased.load(SeqCst)
        && call_fcntl(&mapping.file, libc::F_GETLEASE, 0).is_ok_and(|kind| kind == libc::F_UNLCK)
}

/// `FADV_DONTNEED` drops a clean page only if nothing, such as a socket, still references it.
fn wait_for_sockets(mapping: &FileMapping) {
    while clock::now() < mapping.sent_at.load(SeqCst) + SOCKET_DRAIN_TIMEOUT_MS {
        let _ = mapping.file.sync_data();
        let _ = fadvise(&mapping.file, 0, None, Advice::DontNeed);
        if mapping.query_resident_pages().is_some_and(|pages| !pages.contains(&true)) {
            return;
        }
        thread::sleep(POLL_INTERVAL);
    }
}
