//! The HTML output file of `--report`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};

use crate::tools::simulate::report::ReportDocument;

/// The report file. It is written to `temp_file`, then atomically renamed to `path`.
pub(super) struct ReportFile<'a> {
    path: &'a Path,
    temp_file: tempfile::NamedTempFile,
}

impl<'a> ReportFile<'a> {
    pub fn create(path: &'a Path, traces: &[PathBuf]) -> anyhow::Result<Self> {
        let canonicalize = |path: &Path| path.canonicalize().ok();
        ensure!(
            canonicalize(path).is_none()
                || traces.iter().all(|trace| canonicalize(trace) != canonicalize(path)),
            "--report names the trace itself, which would be lost; choose another file"
        );
        ensure!(
            !path.exists() || path.is_file(),
            "--report {} is not a regular file; name one, like report.html",
            path.display()
        );
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
        let temp_file = builder.tempfile_in(path.parent().unwrap_or(Path::new(".")));
        // Report only the error's kind, because its text contains the temporary file's path.
        let temp_file = temp_file.map_err(|error| {
            let hint = "choose a directory that exists and is writable";
            anyhow!("cannot write {}: {}; {hint}", path.display(), error.kind())
        })?;
        Ok(Self { path, temp_file })
    }

    pub fn write(mut self, document: &ReportDocument) -> anyhow::Result<()> {
        let context = || format!("cannot write {}", self.path.display());
        self.temp_file.write_all(document.to_html().as_bytes()).with_context(context)?;
        self.temp_file.persist(self.path).with_context(context)?;
        eprintln!("wrote {}", self.path.display());
        Ok(())
    }
}
