//! Parses the title list file of `--from`.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, ensure};

use crate::tasks::warming::MAX_LIST_BYTES;

/// Reads one title per line from `path`. `-` is standard input.
pub(super) fn read_titles(path: &Path) -> anyhow::Result<Vec<String>> {
    let reading = || {
        let source: Box<dyn Read> = if path == Path::new("-") {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(path)?)
        };
        // Read up to twice `MAX_LIST_BYTES`: UTF-16 input has two bytes per ASCII character.
        let (mut bytes, max_bytes) = (Vec::new(), 2 * MAX_LIST_BYTES);
        source.take(max_bytes as u64 + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() <= max_bytes, "the file is larger than 16MiB; split the list");
        let titles = parse_titles(&crate::util::text::decode_text(&bytes)?);
        ensure!(!titles.is_empty(), "the file lists no title; put a path or URL on each line");
        Ok(titles)
    };
    reading().with_context(|| format!("cannot read titles from {path:?}"))
}

/// Skips comments and blank lines, and trims the quotes and empty cells of a spreadsheet export.
fn parse_titles(text: &str) -> Vec<String> {
    let is_padding = |c: char| c.is_whitespace() || "\",;\u{feff}\u{200b}\u{1a}\0".contains(c);
    let lines = text.split(['\n', '\r']).map(|line| line.trim_matches(is_padding));
    lines.filter(|line| !line.is_empty() && !line.starts_with('#')).map(str::to_owned).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn skips_comments_and_blank_rows_and_strips_quotes() {
        let text = "# tonight\r\n /a.mpd \r\n,,\r\n\"/b,c.mpd\",,\r\u{feff}/d.mp4";
        assert_eq!(super::parse_titles(text), ["/a.mpd", "/b,c.mpd", "/d.mp4"]);
    }
}
