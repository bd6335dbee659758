//! Writes memory-mapped file ranges to a socket with `sendfile`.

use std::io::{self, IoSlice};
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use super::{FileFailure, FileMapping, find_mapping};

/// The cause of a write that sent 0 bytes.
pub(crate) enum SendError {
    Socket(io::Error),
    File(FileFailure),
}

/// A vectored write that ends in `sendfile`.
pub(crate) struct SendfileWrite<'a> {
    before: &'a [IoSlice<'a>],
    mapping: Arc<FileMapping>,
    offset: u64,
    length: usize,
}

impl<'a> SendfileWrite<'a> {
    /// Finds the first mapped slice in `slices`. Even a short one needs `sendfile`: a plain write
    /// would send zeros for bytes truncated from the file's last page.
    pub fn from_slices(slices: &'a [IoSlice<'a>]) -> Option<Self> {
        slices.iter().enumerate().filter(|(_, slice)| !slice.is_empty()).find_map(|(at, slice)| {
            let (mapping, offset) = find_mapping(slice)?;
            Some(Self { before: &slices[..at], mapping, offset, length: slice.len() })
        })
    }

    /// Writes to the non-blocking `socket`, and returns the number of bytes sent.
    #[cfg(target_os = "linux")]
    pub fn send(&self, socket: BorrowedFd) -> Result<usize, SendError> {
        use rustix::fs::sendfile;
        use rustix::io::Errno;
        use rustix::net::{SendAncillaryBuffer, SendFlags, send, sendmsg};

        let to_socket_error = |error: Errno| SendError::Socket(error.into());
        let leading: usize = self.before.iter().map(|slice| slice.len()).sum();
        if leading > 0 {
            // `MSG_MORE` lets the headers share a packet with the start of the body.
            let flags = SendFlags::MORE | SendFlags::NOSIGNAL;
            let sent = sendmsg(socket, self.before, &mut SendAncillaryBuffer::default(), flags)
                .map_err(to_socket_error)?;
            if sent < leading {
                return Ok(sent);
            }
        }
        let (mapping, mut offset) = (&self.mapping, self.offset);
        let sent = match mapping.refetched_body(offset, self.length) {
            Some(bytes) => send(socket, &bytes, SendFlags::NOSIGNAL).map_err(to_socket_error),
            None => {
                match mapping
                    .with_file(|file| sendfile(socket, file, Some(&mut offset), self.length))
                {
                    None
                    | Some(Ok(0) | Err(Errno::IO | Errno::STALE | Errno::UCLEAN | Errno::BADMSG)) => {
                        Err(SendError::File(FileFailure(mapping.clone())))
                    }
                    Some(sent) => sent.map_err(to_socket_error),
                }
            }
        };
        match sent {
            // Report the bytes sent now; the next write returns the same error.
            Err(_) if leading > 0 => Ok(leading),
            sent => Ok(leading + sent?),
        }
    }

    #[cfg(not(target_os = "linux"))]
    pub fn send(&self, _: BorrowedFd) -> Result<usize, SendError> {
        Err(SendError::Socket(io::ErrorKind::Unsupported.into()))
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::{Read, Write};
    use std::os::fd::AsFd;
    use std::os::unix::net::UnixStream;

    use bytes::Bytes;

    use super::*;
    use crate::http::Head;
    use crate::store::format::BlockLayout;
    use crate::store::zero_copy::FileRange;

    fn build_content() -> Bytes {
        (0..40_000u32).map(|n| (n % 251) as u8).collect()
    }

    /// The body's range in a block file, and the mapped `Bytes` for it.
    fn map_block_file() -> (FileRange, Bytes) {
        let head = Head::new_for_test("/a", 40_000, &[]);
        let prefix = BlockLayout::encode_prefix(&head, &(0..40_000), &[build_content()]).unwrap();
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&[&prefix[..], &build_content()].concat()).unwrap();
        let whole =
            FileMapping::map_file(file, head.name, BlockLayout::parse(&prefix).unwrap()).unwrap();
        let body = whole.slice(prefix.len()..whole.len());
        (body.clone(), Bytes::from_owner(body))
    }

    fn send_slices(slices: &[IoSlice]) -> Result<Vec<u8>, FileFailure> {
        let (sender, mut receiver) = UnixStream::pair().unwrap();
        let sent =
            SendfileWrite::from_slices(slices).unwrap().send(sender.as_fd()).map_err(|error| {
                match error {
                    SendError::File(failure) => failure,
                    SendError::Socket(error) => panic!("{error}"),
                }
            })?;
        let mut received = vec![0; sent];
        receiver.read_exact(&mut received).unwrap();
        Ok(received)
    }

    #[test]
    fn sends_mapped_bytes_from_file_after_preceding_slices() {
        let (_, bytes) = map_block_file();
        assert!(SendfileWrite::from_slices(&[IoSlice::new(&build_content())]).is_none());

        let sent = send_slices(&[IoSlice::new(b"head"), IoSlice::new(&bytes[100..30_000])]);

        assert_eq!(sent.ok(), Some([b"head", &build_content()[100..30_000]].concat()));
    }

    #[tokio::test]
    async fn recovers_from_truncation_only_if_refetched_bytes_match() {
        for (fetched, is_same) in [(build_content(), true), (vec![0; 40_000].into(), false)] {
            let (body, bytes) = map_block_file();
            let mapping = &body.mapping;
            mapping.file.set_len(mapping.layout.body_offset() as u64 + 100).unwrap();
            let range = bytes.slice(100..200);
            assert!(body.slice(100..200).read().is_err());
            let failure = send_slices(&[IoSlice::new(&range)]).unwrap_err();

            assert_eq!(failure.refetch_block(|_, _| async { Some(fetched) }).await, is_same);

            let expected = is_same.then(|| build_content().slice(100..200));
            assert_eq!(send_slices(&[IoSlice::new(&range)]).ok().map(Bytes::from), expected);
            assert_eq!(body.slice(100..200).read().ok(), expected);
        }
    }
}
