//! Detects whether two object names belong to one series: one packager's segments of one asset.
//!
//! An inserted ad comes from another directory, or has another file name or other arguments.

use std::sync::LazyLock;

use regex_lite::Regex;

/// Matches the variable part of a segment name: a UUID, a random identifier, a hash or a number.
static VARIABLE_PART: LazyLock<Regex> = LazyLock::new(|| {
    let uuid = "[[:xdigit:]]{8}(?:-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}";
    let pattern = format!("{uuid}|[[:alnum:]]{{20,}}|[[:xdigit:]]{{8,}}|[0-9]+");
    Regex::new(&pattern).expect("the pattern is a valid constant")
});

pub(super) fn is_same_series(left: &str, right: &str) -> bool {
    let [(left_path, left_query), (right_path, right_query)] =
        [left, right].map(|name| name.split_once('?').unwrap_or((name, "")));
    let [(left_directory, left_file), (right_directory, right_file)] =
        [left_path, right_path].map(|path| path.rsplit_once('/').unwrap_or(("", path)));
    // If directory and file name both differ, the paths belong to different assets.
    let is_same_path_pattern = match left_directory == right_directory {
        true => is_same_pattern(left_file, right_file),
        false => left_file == right_file && is_same_pattern(left_directory, right_directory),
    };
    is_same_path_pattern && is_same_query_pattern(left_query, right_query)
}

fn is_same_pattern(left: &str, right: &str) -> bool {
    let is_literal = |byte: &u8| !byte.is_ascii_digit();
    // Fast path: most series differ only in digits, which needs no regex.
    left.bytes().filter(is_literal).eq(right.bytes().filter(is_literal))
        || VARIABLE_PART.split(left).eq(VARIABLE_PART.split(right))
}

/// Whether two queries have equal argument names and lowercase values; others may be signatures.
fn is_same_query_pattern(left: &str, right: &str) -> bool {
    fn split_arguments(query: &str) -> impl Iterator<Item = (&str, &str)> {
        query.split('&').map(|argument| argument.split_once('=').unwrap_or((argument, "")))
    }
    let is_word = |value: &str| value.bytes().all(|byte| byte.is_ascii_lowercase());
    split_arguments(left).count() == split_arguments(right).count()
        && split_arguments(left).zip(split_arguments(right)).all(|(left, right)| {
            left.0 == right.0 && (left.1 == right.1 || !is_word(left.1) || !is_word(right.1))
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_segments_of_same_asset_and_rejects_inserted_ads() {
        let cases = [
            ("/film/seg-9.ts", "/film/seg-10.ts", true),
            ("/film/hd/1.m4s?m=17", "/film/hd/2.m4s?m=17", true),
            ("/film/1.ts?sig=aB3-x_9", "/film/2.ts?sig=Zq_77kd", true),
            ("/film/sq/1/media.ts", "/film/sq/2/media.ts", true),
            ("/film/9f86d081884c.ts", "/film/2c26b46b68ff.ts", true),
            ("/film/Zk3xQpLm7RtYw2VbNc8HjD.ts", "/film/aP0sXe5UoKi4GfMz1TyWqB.ts", true),
            (
                "/f/123e4567-e89b-12d3-a456-426614174000.ts",
                "/f/f81d4fae-7dec-11d0-a765-00a0c91e6bf6.ts",
                true,
            ),
            ("/film/seg-3.ts", "/film/ad-1.ts", false),
            ("/film/0003.ts", "/film/ad01.ts", false),
            ("/film/3.ts", "/ads/4.ts", false),
            ("/asset/17/seg-3.ts", "/asset/52/seg-1.ts", false),
            ("/film/3.ts", "/film/4.ts?impression=1", false),
            ("/film/3.ts?m=17", "/film/4.ts", false),
            ("/media?type=content&n=3", "/media?type=ad&n=4", false),
            ("/film/init.mp4", "/film/1.m4s", false),
        ];
        for (left, right, expected) in cases {
            assert_eq!(is_same_series(left, right), expected, "{left} and {right}");
            assert_eq!(is_same_series(right, left), expected, "{right} and {left}");
        }
    }
}
