//! The `cdniuc` claim (RFC 9246, section 2.1.15): the URLs for which a JWT is valid.

use std::sync::Arc;

use aws_lc_rs::digest;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use regex_automata::dfa::{Automaton, StartKind, dense};
use regex_automata::nfa::thompson;
use regex_automata::util::primitives::StateID;
use regex_automata::util::{start, syntax};
use regex_automata::{Anchored, MatchKind};

use super::normalize::{self, UrlBuffer};
use super::request::ParsedRequest;
use super::sharded_cache::ShardedCache;
use super::{AuthError, limits};

/// A sentinel byte that never occurs in a URL, so that only a regex wildcard matches it.
const NON_URL_BYTE: u8 = 1;

pub(super) enum UriContainer {
    Hash(Vec<u8>),
    Regex(Arc<Regex>),
}

impl UriContainer {
    /// Parses `claim`. A title's viewers share one regex, so compiled regexes are kept in `cache`.
    pub fn parse(claim: &str, cache: &ShardedCache<Regex>) -> Result<Self, AuthError> {
        if let Some(hash) = claim.strip_prefix("hash:sha-256;") {
            let hash = URL_SAFE_NO_PAD.decode(hash.trim_end_matches('='));
            return hash.map(Self::Hash).or(Err(AuthError::Malformed));
        }
        let pattern = claim.strip_prefix("regex:").ok_or(AuthError::Unsupported)?;
        if let Some(regex) = cache.get(pattern.as_bytes()) {
            return Ok(Self::Regex(regex));
        }
        let regex = Arc::new(Regex::new(pattern)?);
        cache.insert(pattern.as_bytes(), regex.clone(), regex.automaton.memory_usage());
        Ok(Self::Regex(regex))
    }

    /// Matches the URL without its token, normalized as in RFC 3986, sections 6.2.2 and 6.2.3.
    pub fn matches_request(&self, request: &ParsedRequest) -> Result<bool, AuthError> {
        let is_reserved = |byte: u8| !byte.is_ascii_alphanumeric() && !b"-._~".contains(&byte);
        let mut url = UrlBuffer::new();
        for component in [request.scheme(), "://", &request.normalize_authority()?] {
            url.extend(component.as_bytes());
        }
        let path_start = url.len();
        normalize::append_decoded_text(&mut url, request.raw.path, is_reserved);
        let path_end = url.len();
        if !request.query.is_empty() {
            url.push(b'?');
            normalize::append_decoded_text(&mut url, &request.query, is_reserved);
        }
        Ok(match self {
            Self::Hash(hash) => digest::digest(&digest::SHA256, &url).as_ref() == hash,
            Self::Regex(regex) => {
                regex.matches_url(&url[..path_start], &url[path_start..path_end], &url[path_end..])
            }
        })
    }

    pub fn memory_bytes(&self) -> usize {
        match self {
            Self::Hash(hash) => hash.len(),
            Self::Regex(regex) => regex.automaton.memory_usage(),
        }
    }
}

/// A DFA, which matches in linear time and exposes the valid transitions after any prefix.
pub(super) struct Regex {
    automaton: dense::DFA<Vec<u32>>,
    start: StateID,
}

impl Regex {
    fn new(pattern: &str) -> Result<Self, AuthError> {
        if pattern.len() > limits::MAX_PATTERN_BYTES {
            return Err(AuthError::TooLarge);
        }
        let syntax_config = syntax::Config::new().unicode(false).utf8(false).nest_limit(32);
        let hir = syntax::parse_with(pattern, &syntax_config).or(Err(AuthError::Malformed))?;
        let limit = Some(limits::MAX_AUTOMATON_BYTES);
        let nfa = thompson::Config::new().utf8(false).nfa_size_limit(limit);
        let nfa = thompson::Compiler::new()
            .configure(nfa.which_captures(thompson::WhichCaptures::None))
            .build_from_hir(&hir)
            .or(Err(AuthError::TooLarge))?;
        let whole = dense::Config::new().match_kind(MatchKind::All).start_kind(StartKind::Anchored);
        let automaton = dense::Builder::new()
            .configure(whole.accelerate(false).dfa_size_limit(limit).determinize_size_limit(limit))
            .build_from_nfa(&nfa)
            .or(Err(AuthError::TooLarge))?;
        let start = automaton.start_state(&start::Config::new().anchored(Anchored::Yes));
        Ok(Self { start: start.or(Err(AuthError::Malformed))?, automaton })
    }

    /// Whether the regex matches `origin`, `path` and `query`, which is empty or starts with `?`.
    fn matches_url(&self, origin: &[u8], path: &[u8], query: &[u8]) -> bool {
        let root = self.advance_state(self.start, origin);
        let end = self.advance_state(root, path);
        if !self.is_accepting(self.advance_state(end, query)) {
            return false;
        }
        // A path pattern must not match inside `query`: either `path` matches without it, or the
        // pattern has a literal `?` at the end of `path`.
        if !self.is_accepting(end)
            && self.is_accepting(
                self.advance_state(self.advance_state(end, &[NON_URL_BYTE]), &query[1..]),
            )
        {
            return false;
        }
        let mut ambiguous_offsets = normalize::find_ambiguous_offsets(path).peekable();
        if ambiguous_offsets.peek().is_some() && normalize::may_have_dot_segment(path) {
            return false;
        }
        // Allow an ambiguous byte only as a regex literal, or where any path suffix would match.
        let (mut state, mut read) = (root, 0);
        for offset in ambiguous_offsets {
            (state, read) = (self.advance_state(state, &path[read..offset]), offset);
            let is_allowed =
                |byte| !self.automaton.is_dead_state(self.advance_state(state, &[byte]));
            if iter_path_bytes().any(|byte| byte != path[offset] && is_allowed(byte)) {
                return self.accepts_every_path_after(state);
            }
        }
        true
    }

    fn advance_state(&self, state: StateID, bytes: &[u8]) -> StateID {
        bytes.iter().fold(state, |state, &byte| self.automaton.next_state(state, byte))
    }

    fn is_accepting(&self, state: StateID) -> bool {
        self.automaton.is_match_state(self.automaton.next_eoi_state(state))
    }

    fn accepts_every_path_after(&self, state: StateID) -> bool {
        let (mut seen, mut stack) = (foldhash::HashSet::default(), vec![state]);
        while let Some(state) = stack.pop() {
            let next = iter_path_bytes().map(|byte| self.advance_state(state, &[byte]));
            stack.extend(next.filter(|&next| seen.insert(next)));
        }
        seen.into_iter().all(|state| self.is_accepting(state))
    }
}

fn iter_path_bytes() -> impl Iterator<Item = u8> {
    (b'!'..=b'~').filter(|byte| !b"?#".contains(byte))
}
