//! The access log file. Each thread buffers its own lines, and a writer thread flushes them.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::mem;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::config::LogFormat;
use crate::metrics::Counter;
use crate::util::per_thread::PerThread;

/// The maximum size of one thread's log buffer. Further lines are dropped and counted.
const MAX_BUFFERED_BYTES: usize = 4 << 20;
/// The delay between the first buffered line and the flush, to batch writes.
const FLUSH_DELAY: Duration = Duration::from_millis(10);
/// The interval at which an idle writer thread checks whether the log is still referenced.
const IDLE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A handle to the log file, which closes soon after all clones and pending entries are dropped.
#[derive(Clone)]
pub(crate) struct AccessLog {
    shared: Arc<LogState>,
    format: LogFormat,
}

struct LogState {
    buffers: PerThread<Arc<ThreadBuffer>>,
    /// The log writer, and one spare `LineBatch` per thread to swap with that thread's buffer.
    file: Mutex<(Box<dyn Write + Send>, Vec<LineBatch>)>,
}

/// One thread's buffer of access log lines that have not been flushed.
#[repr(align(128))]
pub(super) struct ThreadBuffer {
    lines: Mutex<LineBatch>,
    writer: OnceLock<Thread>,
    dropped: Counter,
}

#[derive(Default)]
struct LineBatch {
    text: Vec<u8>,
    /// The time at which each line was added, and its end offset in `text`.
    ends: Vec<(Instant, usize)>,
}

impl AccessLog {
    /// Opens `path` for appending; `-` selects standard output.
    pub fn open(path: &Path, format: LogFormat, dropped: Counter) -> io::Result<Self> {
        let file: Box<dyn Write + Send> = if path == Path::new("-") {
            Box::new(io::stdout())
        } else {
            Box::new(OpenOptions::new().create(true).append(true).open(path)?)
        };
        let buffers = PerThread::new(|| {
            Arc::new(ThreadBuffer {
                lines: Mutex::default(),
                writer: OnceLock::new(),
                dropped: dropped.clone(),
            })
        });
        let spares = buffers.iter().map(|_| LineBatch::default()).collect();
        let log = Self {
            shared: Arc::new(LogState { buffers, file: Mutex::new((file, spares)) }),
            format,
        };
        let this = log.clone();
        let writer =
            thread::Builder::new().name("closer-log".into()).spawn(|| this.run_writer())?;
        log.shared.buffers.iter().for_each(|buffer| _ = buffer.writer.set(writer.thread().clone()));
        Ok(log)
    }

    /// The calling thread's buffer, if the log has `format`.
    pub(super) fn get_thread_buffer(&self, format: LogFormat) -> Option<Arc<ThreadBuffer>> {
        (self.format == format).then(|| self.shared.buffers.get_local_shard().clone())
    }

    fn run_writer(self) {
        loop {
            thread::park_timeout(IDLE_CHECK_INTERVAL);
            thread::sleep(FLUSH_DELAY);
            let is_unreferenced = Arc::strong_count(&self.shared) == 1
                && self.shared.buffers.iter().all(|buffer| Arc::strong_count(buffer) == 1);
            self.flush();
            if is_unreferenced {
                return;
            }
        }
    }

    /// Writes the buffered lines of all threads in timestamp order. Performs blocking I/O.
    pub fn flush(&self) {
        let (file, batches) = &mut *self.shared.file.lock();
        for (buffer, batch) in self.shared.buffers.iter().zip(batches.iter_mut()) {
            batch.text.clear();
            batch.ends.clear();
            mem::swap(&mut *buffer.lines.lock(), batch);
        }
        let batches = Vec::from_iter(batches.iter().filter(|batch| !batch.ends.is_empty()));
        let written = match batches[..] {
            [only] => file.write_all(&only.text),
            _ => file.write_all(&merge_batches(&batches)),
        };
        if written.and_then(|()| file.flush()).is_err() {
            let count: usize = batches.iter().map(|batch| batch.ends.len()).sum();
            self.shared.buffers.get_local_shard().dropped.inc_by(count as u64);
        }
    }
}

fn merge_batches(batches: &[&LineBatch]) -> Vec<u8> {
    let mut lines = Vec::new();
    for LineBatch { text, ends } in batches {
        let mut start = 0;
        lines.extend(
            ends.iter().map(|&(time, end)| (time, &text[mem::replace(&mut start, end)..end])),
        );
    }
    lines.sort_by_key(|(time, _)| *time);
    Vec::from_iter(lines.into_iter().map(|(_, line)| line)).concat()
}

impl ThreadBuffer {
    pub fn append_line(&self, now: Instant, fields: &[&[u8]]) {
        let LineBatch { text, ends } = &mut *self.lines.lock();
        if text.len() >= MAX_BUFFERED_BYTES {
            return self.dropped.inc();
        }
        fields.iter().for_each(|field| text.extend_from_slice(field));
        ends.push((now, text.len()));
        if ends.len() == 1 {
            self.writer.get().inspect(|writer| writer.unpark());
        }
    }
}

#[cfg(test)]
mod tests {
    use http::{Method, Version};

    use super::*;
    use crate::http::build_header_map;
    use crate::server::access_log::RequestHead;
    use crate::server::access_log::combined::CombinedRecord;

    #[test]
    fn orders_lines_across_threads_and_escapes_untrusted_text() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let dropped = crate::metrics::Metrics::new().log_lines_dropped;
        let log = AccessLog::open(file.path(), LogFormat::Text, dropped).unwrap();
        let mut headers = build_header_map(&[("referer", "https://site/?user=me")]);
        headers.insert("user-agent", b"a\" 200 \xff"[..].try_into().unwrap());
        for name in ["/0", "/1", "/2", "/3"] {
            let (address, version) = ([127, 0, 0, 1].into(), Version::HTTP_11);
            let request =
                RequestHead { address, method: &Method::GET, name, version, headers: &headers };
            thread::scope(|scope| {
                drop(scope.spawn(|| {
                    CombinedRecord::new(log.get_thread_buffer(LogFormat::Text).unwrap(), request)
                        .finish(0)
                }))
            });
        }
        log.flush();

        let text = std::fs::read_to_string(file.path()).unwrap();
        assert_eq!(text.lines().count(), 4);
        for (n, line) in text.lines().enumerate() {
            let end =
                format!(r#"] "GET /{n} HTTP/1.1" 499 0 "https://site/" "a\x22 200 \xFF" "-" 0."#);
            assert!(line.starts_with("127.0.0.1 - - [") && line.contains(&end), "{line}");
        }
    }
}
